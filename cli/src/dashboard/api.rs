//! The JSON API. Most routes are one statement in `routes/`, and the server writes the JSON, so no
//! number in a payload is ever rounded.

use super::{Shared, State, statements};
use crate::database::{Database, Problem};
use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Query, RawPathParams};
use axum::http::{Method, StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;

type Fields = BTreeMap<String, Box<RawValue>>;

pub(super) fn json_response(status: StatusCode, body: String) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}

pub(super) fn refusal(status: StatusCode, message: &str) -> Response {
    json_response(status, json!({ "error": message }).to_string())
}

pub(super) fn unknown_field<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> String {
    format!("unknown field \"{name}\": this route takes [{}]", Vec::from_iter(known).join(", "))
}

/// For the routes that read an answer before they pass it on.
pub(super) async fn ask(shared: &Shared, sql: &str, values: &[Option<&str>]) -> Result<Value, Problem> {
    let text = shared.database.text(sql, values).await?;
    Ok(serde_json::from_str(&text.unwrap_or_default()).unwrap_or_default())
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = match self.sqlstate.as_deref().unwrap_or_default() {
            _ if self.is_transient() => StatusCode::SERVICE_UNAVAILABLE,
            "3F000" | "42P01" => StatusCode::SERVICE_UNAVAILABLE,
            "42501" => StatusCode::FORBIDDEN,
            "42704" => StatusCode::NOT_FOUND,
            "55000" => StatusCode::CONFLICT,
            code if code.starts_with("22") || code.starts_with("54") => StatusCode::BAD_REQUEST,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        json_response(
            status,
            json!({"error": self.message, "hint": self.hint, "sqlstate": self.sqlstate}).to_string(),
        )
    }
}

/// A route's fields with their SQL types, and the statement that reads them from `a`.
struct Route {
    declaration: String,
    statement: String,
}

impl Route {
    fn fields(&self) -> impl Iterator<Item = &str> {
        self.declaration.split(", ").filter_map(|field| Some(field.split_once(' ')?.0))
    }

    /// `, ...` in a call passes by name the given fields that the statement does not mention.
    fn sql(&self, given: &Fields) -> String {
        let words =
            || self.statement.split(|letter: char| !letter.is_alphanumeric() && !"._".contains(letter));
        let others = self.fields().filter(|name| {
            given.contains_key(*name) && !words().any(|word| word.strip_prefix("a.") == Some(name))
        });
        let others: String = others.map(|name| format!(", {name} => a.{name}")).collect();
        let arguments = match self.declaration.as_str() {
            "" => "SELECT $1::text".into(),
            fields => format!("SELECT * FROM jsonb_to_record($1::jsonb) a ({fields})"),
        };
        let statement = self.statement.replace(", ...", &others);
        format!(
            "WITH a AS ({arguments}) SELECT to_json(r.answer)::text FROM a, LATERAL ({statement}) r (answer)"
        )
    }

    fn gather(&self, body: &[u8], texts: Vec<(String, String)>) -> Result<Fields, String> {
        let mut fields = match body.is_empty() {
            true => Fields::new(),
            false => serde_json::from_slice(body)
                .map_err(|cause| format!("the body must be a JSON object: {cause}"))?,
        };
        for (name, text) in texts {
            fields.insert(name, to_raw_value(&text).map_err(|cause| cause.to_string())?);
        }
        match fields.keys().find(|name| !self.fields().any(|known| known == *name)) {
            Some(unknown) => Err(unknown_field(unknown, self.fields())),
            None => Ok(fields),
        }
    }

    async fn answer(&self, database: &Database, body: &[u8], texts: Vec<(String, String)>) -> Response {
        let fields = match self.gather(body, texts) {
            Ok(fields) => fields,
            Err(message) => return refusal(StatusCode::BAD_REQUEST, &message),
        };
        match database.text(&self.sql(&fields), &[serde_json::to_string(&fields).ok().as_deref()]).await {
            Ok(Some(answer)) => json_response(StatusCode::OK, answer),
            Ok(None) => refusal(StatusCode::NOT_FOUND, "there is no such thing, or this role may not see it"),
            Err(problem) => problem.into_response(),
        }
    }
}

pub(super) fn routes() -> Router<Arc<Shared>> {
    let mut router = Router::new();
    for (heading, statement) in statements::routes() {
        let (route, fields) =
            heading.strip_suffix(')').and_then(|open| open.split_once(" (")).unwrap_or((&heading, ""));
        let (method, path) = route.split_once(' ').expect("a route has a method and a path");
        let method: Method = method.parse().expect("a valid method");
        let is_read = method == Method::GET;
        let route = Arc::new(Route { declaration: fields.into(), statement });
        let handler = async move |shared: State,
                                  path: RawPathParams,
                                  query: Query<Vec<(String, String)>>,
                                  body: Bytes| {
            let from_query = query.0.into_iter().filter(|(_, value)| !value.is_empty());
            let texts =
                from_query.chain(path.iter().map(|(name, value)| (name.into(), value.into()))).collect();
            route.answer(if is_read { &shared.database } else { &shared.for_changes }, &body, texts).await
        };
        router = router.route(path, on(MethodFilter::try_from(method).expect("a common method"), handler));
    }
    let settings = async |shared: State| {
        json_response(StatusCode::OK, json!({"read_only": shared.options.read_only}).to_string())
    };
    router
        .route("/api/settings", axum::routing::get(settings))
        .fallback(async || refusal(StatusCode::NOT_FOUND, "there is no such route"))
        .layer(DefaultBodyLimit::max(20 << 20))
}
