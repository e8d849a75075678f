//! The JSON API. Each route is one statement in `api.sql`, and the server writes the JSON, so no
//! number in a payload is ever rounded.

use super::{Shared, State};
use crate::database::Problem;
use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Query, RawPathParams};
use axum::http::{Method, StatusCode, header::CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};
use std::collections::BTreeMap;
use std::sync::Arc;

type Fields = BTreeMap<String, Box<RawValue>>;

pub(super) fn json_response(status: StatusCode, body: String) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}

pub(super) fn refusal(status: StatusCode, message: &str) -> Response {
    json_response(status, json!({ "error": message }).to_string())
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

/// A route's fields, each with its SQL type, and the statement that reads them from `a`.
struct Route {
    fields: Vec<(&'static str, &'static str)>,
    sql: String,
}

impl Route {
    fn parse(section: &'static str) -> (Method, &'static str, Self) {
        let (heading, statement) = section.split_once("\n").expect("a route has a statement");
        let (route, fields) = heading
            .split_once(" (")
            .map_or((heading, ""), |(route, fields)| (route, fields.trim_end_matches(')')));
        let (method, path) = route.split_once(' ').expect("a route has a method and a path");
        let arguments = if fields.is_empty() {
            "SELECT $1".into()
        } else {
            format!("SELECT * FROM jsonb_to_record($1::jsonb) a ({fields})")
        };
        let sql = format!(
            "WITH a AS ({arguments}) SELECT to_json(r.answer)::text FROM a, LATERAL ({statement}) r (answer)"
        );
        let fields = fields.split(", ").filter_map(|field| field.split_once(' ')).collect();
        (method.parse().expect("a valid method"), path, Self { fields, sql })
    }

    fn gather(&self, body: &[u8], texts: Vec<(String, String)>) -> Result<String, String> {
        let mut fields = match body.is_empty() {
            true => Fields::new(),
            false => serde_json::from_slice(body)
                .map_err(|cause| format!("the body must be a JSON object: {cause}"))?,
        };
        for (name, text) in texts {
            fields.insert(name, to_raw_value(&text).map_err(|cause| cause.to_string())?);
        }
        if let Some(unknown) = fields.keys().find(|name| !self.fields.iter().any(|(known, _)| known == name))
        {
            let known: Vec<_> = self.fields.iter().map(|(name, _)| *name).collect();
            return Err(format!("unknown field \"{unknown}\": this route takes [{}]", known.join(", ")));
        }
        serde_json::to_string(&fields).map_err(|cause| cause.to_string())
    }

    async fn answer(&self, shared: &Shared, body: &[u8], texts: Vec<(String, String)>) -> Response {
        let fields = match self.gather(body, texts) {
            Ok(fields) => fields,
            Err(message) => return refusal(StatusCode::BAD_REQUEST, &message),
        };
        match shared.database.text(&self.sql, &[Some(&fields)]).await {
            Ok(Some(answer)) => json_response(StatusCode::OK, answer),
            Ok(None) => refusal(StatusCode::NOT_FOUND, "there is no such thing, or this role may not see it"),
            Err(problem) => problem.into_response(),
        }
    }
}

pub(super) fn routes() -> Router<Arc<Shared>> {
    let mut router = Router::new();
    for (method, path, route) in include_str!("api.sql").split("\n--- ").skip(1).map(Route::parse) {
        let route = Arc::new(route);
        let handler = async move |shared: State,
                                  path: RawPathParams,
                                  query: Query<Vec<(String, String)>>,
                                  body: Bytes| {
            let from_query = query.0.into_iter().filter(|(_, value)| !value.is_empty());
            let texts =
                from_query.chain(path.iter().map(|(name, value)| (name.into(), value.into()))).collect();
            route.answer(&shared, &body, texts).await
        };
        router = router.route(path, on(MethodFilter::try_from(method).expect("a common method"), handler));
    }
    let settings = async |shared: State| {
        json_response(StatusCode::OK, json!({"read_only": shared.options.read_only}).to_string())
    };
    let router = router.route("/api/settings", axum::routing::get(settings));
    router
        .fallback(async || refusal(StatusCode::NOT_FOUND, "there is no such route"))
        .layer(DefaultBodyLimit::max(20 << 20))
}
