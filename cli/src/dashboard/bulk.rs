//! Cancels, redrives or purges a list of jobs. One that is refused does not hold back the others.

use super::State;
use super::api::{json_response, refusal};
use axum::body::Bytes;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use std::collections::BTreeMap;

const MOST_IDS: usize = 1_000;

fn ids_in(body: &[u8]) -> Option<Vec<i64>> {
    let mut fields: BTreeMap<String, Vec<i64>> = serde_json::from_slice(body).ok()?;
    fields.remove("ids").filter(|ids| fields.is_empty() && ids.len() <= MOST_IDS)
}

pub(super) async fn apply(shared: State, Path(action): Path<String>, body: Bytes) -> Response {
    let function = match action.as_str() {
        "cancel" | "redrive" => action.as_str(),
        "purge" => "purge_job",
        _ => return refusal(StatusCode::NOT_FOUND, "the actions are cancel, redrive and purge"),
    };
    let Some(mut ids) = ids_in(&body) else {
        let message = format!("the body must be {{\"ids\": [...]}}, with at most {MOST_IDS} numbers");
        return refusal(StatusCode::BAD_REQUEST, &message);
    };
    // Redriven jobs keep the order of their serial keys. A cancel takes children before it would skip them.
    ids.sort_unstable();
    if function == "cancel" {
        ids.reverse();
    }
    let sql = format!(
        "SELECT (count(*) FILTER (WHERE scheduler.{function}(id::bigint)))::text FROM json_array_elements_text($1::json) id"
    );
    let (mut count, mut refused, mut parts) = (0, Vec::new(), vec![ids.as_slice()]);
    while let Some(part) = parts.pop() {
        match (shared.for_changes.text(&sql, &[Some(&json!(part).to_string())]).await, part) {
            (Ok(changed), _) => count += changed.and_then(|text| text.parse::<i64>().ok()).unwrap_or(0),
            (Err(problem), []) => return problem.into_response(),
            (Err(problem), _) if problem.is_transient() => return problem.into_response(),
            (Err(problem), [id]) => refused.push(json!({"id": id, "error": problem.to_string()})),
            (Err(_), _) => parts.extend([&part[part.len() / 2..], &part[..part.len() / 2]]),
        }
    }
    json_response(StatusCode::OK, json!({"count": count, "refused": refused}).to_string())
}
