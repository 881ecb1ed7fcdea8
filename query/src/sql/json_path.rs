//! Rewrites the JSON paths of DuckDB and SQLite into the single steps that DataFusion's JSON functions take.
//!
//! So `payload->>'$.a[0].b'` becomes `payload->'a'->0->>'b'`. Otherwise the path would be taken for one key, and the
//! result would silently be null.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Value, VisitMut, visit_expressions_mut,
};

use crate::error::{Error, Result};

const MAX_STEPS: usize = 64;

/// Expands every JSON path in `node` that follows `->` or `->>`, or is the second argument of a `json_` function.
pub(super) fn expand_json_paths(node: &mut impl VisitMut) -> Result<()> {
    let outcome = visit_expressions_mut(node, |expression| {
        match expand_in_function_call(expression).and_then(|()| expand_in_arrow_operator(expression)) {
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(error),
        }
    });
    outcome.break_value().map_or(Ok(()), Err)
}

fn expand_in_function_call(expression: &mut Expr) -> Result<()> {
    if let Expr::Function(call) = expression
        && call.name.to_string().to_lowercase().starts_with("json_")
        && let FunctionArguments::List(arguments) = &mut call.args
        && let [_, FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))] = &arguments.args[..]
        && let Some(path) = as_json_path(argument)
    {
        let steps = parse_path(path)?;
        arguments.args.truncate(1);
        arguments.args.extend(steps.into_iter().map(|step| FunctionArg::Unnamed(Expr::value(step).into())));
    }
    Ok(())
}

/// The last step keeps the operator that was written, and each earlier one moves into the left operand with `->`.
fn expand_in_arrow_operator(expression: &mut Expr) -> Result<()> {
    if let Expr::BinaryOp { left, op: BinaryOperator::Arrow | BinaryOperator::LongArrow, right } = expression
        && let Some(path) = as_json_path(right)
    {
        let mut steps = parse_path(path)?;
        if let Some(last_step) = steps.pop() {
            **right = Expr::value(last_step);
        }
        for step in steps {
            **left = Expr::BinaryOp { left: left.clone(), op: BinaryOperator::Arrow, right: Expr::value(step).into() };
        }
    }
    Ok(())
}

/// The text of `expression`, if it is a string literal that looks like a JSON path.
fn as_json_path(expression: &Expr) -> Option<&str> {
    let Expr::Value(literal) = expression else { return None };
    let Value::SingleQuotedString(text) = &literal.value else { return None };
    (text == "$" || text.starts_with("$.") || text.starts_with("$[")).then_some(text)
}

/// The keys and indexes of a path that starts with `$`, as SQL literals.
fn parse_path(path: &str) -> Result<Vec<Value>> {
    let steps: Option<Vec<Value>> = path.replace('[', ".[").split('.').skip(1).map(parse_step).collect();
    match steps {
        Some(steps) if (1..=MAX_STEPS).contains(&steps.len()) => Ok(steps),
        _ => Err(Error::Invalid(format!("the JSON path {path:?} may have only .key and [index] steps"))),
    }
}

fn parse_step(step: &str) -> Option<Value> {
    if let Some(index) = step.strip_prefix('[') {
        let index: u32 = index.strip_suffix(']')?.parse().ok()?;
        return Some(Value::Number(index.to_string(), false));
    }
    let is_plain_key = !step.is_empty() && !step.contains(['*', '"']);
    is_plain_key.then(|| Value::SingleQuotedString(step.into()))
}
