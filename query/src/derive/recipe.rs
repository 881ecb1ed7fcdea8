//! The SQL file that defines a derived table.

use ghlake_table::schema::EVENTS;
use ghlake_table::{Snapshot, derived, layout};

use crate::error::{Error, Result};
use crate::sql::{Script, VIEWS, script};

/// The table property that says that the definition is the release's, and changes with it.
pub(super) const BUILT_IN: &str = "ghlake.built_in";

const BUILT_INS: [(&str, &str); 3] = [
    ("daily_activity", include_str!("../../derived/daily_activity.sql")),
    ("committers", include_str!("../../derived/committers.sql")),
    ("repo_names", include_str!("../../derived/repo_names.sql")),
];

#[derive(Clone, Debug)]
pub struct Recipe {
    pub name: String,
    pub(super) text: String,
    pub(super) is_built_in: bool,
    /// It was given by the user, and so takes the place of whatever definition the table has.
    pub(super) is_given: bool,
    pub(super) day: String,
    pub(super) merge: Option<String>,
    /// A date column of both queries. The merge runs for each of its values alone.
    pub(super) merge_by: Option<String>,
    /// The columns that identify a row in an export.
    pub(crate) key: Vec<String>,
    /// The column by which an export tells the newer of two rows.
    pub(crate) newer_by: Option<String>,
}

impl Recipe {
    pub fn parse(name: &str, text: &str) -> Result<Recipe> {
        let invalid = |cause: &str| Error::Invalid(format!("cannot derive `{name}`: {cause}"));
        let plain = |it: char| it.is_ascii_lowercase() || it.is_ascii_digit() || it == '_';
        if !name.starts_with(|it: char| it.is_ascii_lowercase()) || !name.chars().all(plain) || name.len() > 63 {
            return Err(invalid("a table's name is a-z, then up to 62 of a-z, 0-9 and _"));
        }
        if [EVENTS, layout::RAW, "partials"].contains(&name) || VIEWS.iter().any(|(view, _)| *view == name) {
            return Err(invalid("ghlake uses that name itself"));
        }
        let Script { statements, comments } = script(text).map_err(|error| invalid(&error.to_string()))?;
        let setting = |wanted: &str| {
            let settings = comments.iter().filter_map(|comment| comment.split_once(':'));
            settings.into_iter().find(|(name, _)| name.trim() == wanted).map(|(_, value)| value.trim().to_owned())
        };
        let (day, merge) = match &statements[..] {
            [_] if setting("merge by").is_some() => return Err(invalid("it has `merge by`, and no second query")),
            [day] => (day.clone(), None),
            [day, merge] => (day.clone(), Some(merge.clone())),
            _ => return Err(invalid("write a query over `events`, and perhaps after a ; one over `partials`")),
        };
        Ok(Recipe {
            name: name.into(),
            text: text.trim().into(),
            is_built_in: false,
            is_given: true,
            day,
            merge,
            merge_by: setting("merge by"),
            key: setting("key").iter().flat_map(|list| list.split(',')).map(|it| it.trim().into()).collect(),
            newer_by: setting("newer by"),
        })
    }

    pub(super) fn built_in() -> Result<Vec<Recipe>> {
        BUILT_INS
            .iter()
            .map(|(name, text)| Ok(Recipe { is_built_in: true, is_given: false, ..Recipe::parse(name, text)? }))
            .collect()
    }

    /// The user's own definition in `table`, if that comes before this one.
    pub(super) fn overruled_by(&self, table: &Snapshot) -> Result<Option<Recipe>> {
        let own = if self.is_given { None } else { Recipe::of(table)? };
        Ok(own.filter(|own| !own.is_built_in && own.text != self.text))
    }

    /// The recipe that `table` was made by, if it is derived.
    pub(crate) fn of(table: &Snapshot) -> Result<Option<Recipe>> {
        let recipe = table.property(derived::DEFINITION).map(|text| Recipe::parse(table.table(), text)).transpose()?;
        Ok(recipe.map(|recipe| Recipe {
            is_built_in: table.property(BUILT_IN) == Some("true"),
            is_given: false,
            ..recipe
        }))
    }
}
