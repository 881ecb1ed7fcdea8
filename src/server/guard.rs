//! Who may call what. Every request passes here, so a new route is closed until it is opened below.

use std::path::PathBuf;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use subtle::ConstantTimeEq;
use tonic::Status;

use crate::args::secret;
use crate::failure::Result;

pub struct Tokens {
    full: Option<String>,
    read: Option<String>,
}

#[derive(PartialEq, PartialOrd)]
enum Right {
    Nothing,
    Read,
    Everything,
}

impl Tokens {
    pub fn read(full: Option<&PathBuf>, read: Option<&PathBuf>) -> Result<Tokens> {
        Ok(Tokens { full: secret(full, "GHLAKE_TOKEN")?, read: secret(read, "GHLAKE_READ_TOKEN")? })
    }

    pub fn is_empty(&self) -> bool {
        self.full.is_none() && self.read.is_none()
    }

    pub fn read_only(&self) -> bool {
        self.full.is_none() && self.read.is_some()
    }

    fn right_of(&self, shown: Option<&[u8]>) -> Right {
        let is = |token: &Option<String>| {
            token.as_ref().zip(shown).is_some_and(|(token, shown)| token.as_bytes().ct_eq(shown).into())
        };
        match (self.is_empty() | is(&self.full), is(&self.read)) {
            (true, _) => Right::Everything,
            (false, true) => Right::Read,
            (false, false) => Right::Nothing,
        }
    }
}

fn needed_for(path: &str) -> Right {
    match path {
        "/healthz" | "/readyz" | "/grpc.health.v1.Health/Check" | "/grpc.health.v1.Health/Watch" => Right::Nothing,
        "/metrics" | "/" => Right::Read,
        _ if path.starts_with("/page/") => Right::Read,
        _ if path.starts_with("/arrow.flight.protocol.FlightService/") => Right::Read,
        _ => Right::Everything,
    }
}

/// A bearer token, or the password of a login with any name, which is all that browsers and BI tools can send.
fn shown_token(request: &Request) -> Option<Vec<u8>> {
    let (scheme, value) = request.headers().get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().into());
    }
    let login = BASE64_STANDARD_NO_PAD
        .decode(value.trim().trim_end_matches('='))
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(login.splitn(2, |byte| *byte == b':').nth(1)?.into())
}

pub async fn check(State(tokens): State<Arc<Tokens>>, mut request: Request, next: Next) -> Response {
    let shown = shown_token(&request);
    let right = tokens.right_of(shown.as_deref());
    if right >= needed_for(request.uri().path()) {
        // Flight's handshake answers a login with this header.
        if let Some(Ok(bearer)) = shown.map(|token| HeaderValue::from_bytes(&[b"Bearer ", &token[..]].concat())) {
            request.headers_mut().insert(header::AUTHORIZATION, bearer);
        }
        return next.run(request).await;
    }
    let (status, code) = match (right, shown) {
        (Right::Read, _) => (Status::permission_denied("this token only reads"), StatusCode::FORBIDDEN),
        (_, Some(_)) => (Status::unauthenticated("the token is wrong"), StatusCode::UNAUTHORIZED),
        (_, None) => (Status::unauthenticated("the server needs a token; set GHLAKE_TOKEN"), StatusCode::UNAUTHORIZED),
    };
    if request.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
    {
        return status.into_http();
    }
    (code, [(header::WWW_AUTHENTICATE, "Basic realm=\"ghlake\"")], format!("{}\n", status.message())).into_response()
}
