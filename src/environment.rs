//! Reads the environment variables and tokens that clap does not handle.

use std::path::Path;

use crate::error::{CommandError, Result};
use crate::input;

/// The variable with the token that allows every call.
pub const TOKEN_VARIABLE: &str = "GHLAKE_TOKEN";
/// The variable with the token that allows only reading.
pub const READ_TOKEN_VARIABLE: &str = "GHLAKE_READ_TOKEN";

/// The value of an environment variable. An empty one counts as unset.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Reads a token from `file` if one is given, and otherwise from the environment variable `variable_name`.
pub fn read_token(file: Option<&Path>, variable_name: &str) -> Result<Option<String>> {
    let (text, origin) = match (file, variable(variable_name)) {
        (Some(file), _) => (input::read_text(file)?, file.display().to_string()),
        (None, Some(value)) => (value, variable_name.to_owned()),
        (None, None) => return Ok(None),
    };
    let token = text.trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(CommandError::usage(format!("{origin} must hold one token: printable ASCII, without spaces")));
    }
    Ok(Some(token.into()))
}
