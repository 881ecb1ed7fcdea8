//! Parsing SQL, and the two spellings from other engines that would otherwise fail or quietly give null.

use std::ops::ControlFlow;

use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, ExprWithAlias, FunctionArg, FunctionArgExpr, FunctionArguments, Value, VisitMut,
    visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::{GenericDialect, PostgreSqlDialect};
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer, Whitespace};

use crate::error::{Error, Result};

/// Planning recurses over a chain of operators, so its length must be bounded for the stack's sake.
const MAX_BYTES: usize = 256 << 10;
const MAX_OPERATORS: usize = 4000;

pub(super) fn statement(sql: &str) -> Result<Statement> {
    let sql = prepare(sql)?;
    let mut statements =
        DFParserBuilder::new(sql.as_str()).with_dialect(&PostgreSqlDialect {}).build()?.parse_statements()?;
    let (Some(mut statement), None) = (statements.pop_front(), statements.front()) else {
        return Err(Error::Invalid("give exactly one SQL statement".into()));
    };
    let mut inner = &mut statement;
    while let Statement::Explain(explain) = inner {
        inner = &mut explain.statement;
    }
    match inner {
        Statement::Statement(inner) if reads(inner) => expand_json_paths(inner)?,
        _ => return Err(Error::ReadOnly("it runs SELECT, EXPLAIN, DESCRIBE and SHOW".into())),
    }
    Ok(statement)
}

/// An expression, perhaps with `AS name` after it, and nothing else.
pub(super) fn expression(sql: &str) -> Result<ExprWithAlias> {
    let sql = prepare(sql)?;
    let mut expression =
        DFParserBuilder::new(sql.as_str()).with_dialect(&PostgreSqlDialect {}).build()?.parse_into_expr()?;
    expand_json_paths(&mut expression)?;
    Ok(expression)
}

/// A file of SQL, split at its semicolons.
pub(crate) struct Script {
    pub statements: Vec<String>,
    /// The text of its `--` comments.
    pub comments: Vec<String>,
}

pub(crate) fn script(sql: &str) -> Result<Script> {
    let tokens = Tokenizer::new(&GenericDialect {}, sql).with_unescape(false).tokenize();
    let tokens = tokens.map_err(|error| Error::Invalid(format!("syntax error: {error}")))?;
    let comment = |token: &Token| match token {
        Token::Whitespace(Whitespace::SingleLineComment { comment, .. }) => Some(comment.trim().to_owned()),
        _ => None,
    };
    let statements = tokens.split(|token| *token == Token::SemiColon);
    let statements = statements.filter(|tokens| tokens.iter().any(|token| !matches!(token, Token::Whitespace(_))));
    Ok(Script {
        statements: statements.map(|tokens| tokens.iter().map(Token::to_string).collect()).collect(),
        comments: tokens.iter().filter_map(comment).collect(),
    })
}

/// A name as SQL that can mean nothing else, here and in PostgreSQL.
pub(crate) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn reads(statement: &ast::Statement) -> bool {
    use ast::Statement::*;
    matches!(
        statement,
        Query(_)
            | ExplainTable { .. }
            | ShowTables { .. }
            | ShowColumns { .. }
            | ShowFunctions { .. }
            | ShowCreate { .. }
    )
}

/// Checks the limits, and numbers JDBC's `?` parameters as `$1`, `$2` and so on.
fn prepare(sql: &str) -> Result<String> {
    let too_long = || Error::Invalid(format!("SQL is limited to {MAX_BYTES} bytes and {MAX_OPERATORS} operators"));
    if sql.len() > MAX_BYTES {
        return Err(too_long());
    }
    // If it cannot be split into tokens here, the parser will say why, or its dialect can.
    let Ok(tokens) = Tokenizer::new(&GenericDialect {}, sql).with_unescape(false).tokenize() else {
        return if sql.len() > 2 * MAX_OPERATORS { Err(too_long()) } else { Ok(sql.into()) };
    };
    let is_operator = |token: &&Token| match token {
        Token::Word(word) => word.keyword != datafusion::sql::sqlparser::keywords::Keyword::NoKeyword,
        other => !matches!(
            other,
            Token::Whitespace(_)
                | Token::Comma
                | Token::Number(..)
                | Token::SingleQuotedString(_)
                | Token::Placeholder(_)
        ),
    };
    if tokens.iter().filter(is_operator).count() > MAX_OPERATORS {
        return Err(too_long());
    }
    let is_parameter = |token: &Token| matches!(token, Token::Placeholder(name) if name == "?");
    if !tokens.iter().any(is_parameter) {
        return Ok(sql.into());
    }
    let mut numbers = 1..;
    let spell = |token: &Token| {
        if is_parameter(token) { format!("${} ", numbers.next().unwrap_or_default()) } else { token.to_string() }
    };
    Ok(tokens.iter().map(spell).collect())
}

/// Turns `payload->>'$.a[0].b'`, as DuckDB and SQLite have it, into `payload->'a'->0->>'b'`.
fn expand_json_paths(node: &mut impl VisitMut) -> Result<()> {
    let visit = visit_expressions_mut(node, |expression| {
        if let Expr::Function(call) = expression
            && call.name.to_string().to_lowercase().starts_with("json_")
            && let FunctionArguments::List(list) = &mut call.args
            && let [_, FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))] = &list.args[..]
            && let Some(path) = json_path(argument)
        {
            let Some(steps) = steps(&path[1..]) else { return ControlFlow::Break(path) };
            list.args.splice(1.., steps.into_iter().map(|step| FunctionArg::Unnamed(Expr::value(step).into())));
        }
        if let Expr::BinaryOp { left, op: BinaryOperator::Arrow | BinaryOperator::LongArrow, right } = expression
            && let Some(path) = json_path(right)
        {
            let Some(steps) = steps(&path[1..]) else { return ControlFlow::Break(path) };
            for (at, step) in steps.into_iter().enumerate() {
                let before = std::mem::replace(right, Expr::value(step).into());
                if at > 0 {
                    **left = Expr::BinaryOp { left: left.clone(), op: BinaryOperator::Arrow, right: before };
                }
            }
        }
        ControlFlow::Continue(())
    });
    visit.break_value().map_or(Ok(()), |path| {
        Err(Error::Invalid(format!("the JSON path {path:?} may have only .key and [index] steps")))
    })
}

fn json_path(expression: &Expr) -> Option<String> {
    let Expr::Value(value) = expression else { return None };
    let Value::SingleQuotedString(path) = &value.value else { return None };
    (path == "$" || path.starts_with("$.") || path.starts_with("$[")).then(|| path.clone())
}

fn steps(path: &str) -> Option<Vec<Value>> {
    let path = path.replace('[', ".[");
    let step = |step: &str| match step.strip_prefix('[') {
        Some(index) => Some(Value::Number(index.strip_suffix(']')?.parse::<u32>().ok()?.to_string(), false)),
        None => (!step.is_empty() && !step.contains(['*', '"'])).then(|| Value::SingleQuotedString(step.into())),
    };
    path.split('.').skip(1).map(step).collect::<Option<Vec<_>>>().filter(|steps| (1..=64).contains(&steps.len()))
}
