//! `/metrics` for Prometheus, and `/healthz` for probes.

use super::api::ask;
use super::{State, statements};
use crate::database::Problem;
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use serde_json::Value;
use std::fmt::Write;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn label(pair: &[Value]) -> String {
    let value = text(&pair[1]).replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    format!("{}=\"{value}\"", text(&pair[0]))
}

pub(super) async fn metrics(shared: State) -> Result<impl IntoResponse, Problem> {
    let samples = ask(&shared, &statements::expand(include_str!("metrics.sql")), &[]).await?;
    let (mut page, mut last_name) = (String::new(), "");
    for sample in samples.as_array().into_iter().flatten() {
        let [name, suffix, help, value] = ["metric", "suffix", "help", "value"].map(|key| text(&sample[key]));
        if std::mem::replace(&mut last_name, name) != name {
            let kind = match suffix {
                "" if name.ends_with("_total") => "counter",
                "" => "gauge",
                _ => "histogram",
            };
            let _ = writeln!(page, "# HELP pg_scheduler_{name} {help}\n# TYPE pg_scheduler_{name} {kind}");
        }
        let labels = sample["labels"].as_array().into_iter().flat_map(|labels| labels.chunks_exact(2));
        let _ = writeln!(
            page,
            "pg_scheduler_{name}{suffix}{{{}}} {value}",
            Vec::from_iter(labels.map(label)).join(",")
        );
    }
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page))
}

/// Says only whether the database and the extension answer, because it asks for no password.
pub(super) async fn healthz(shared: State) -> impl IntoResponse {
    match shared.for_probes.check().await {
        Ok(()) => (StatusCode::OK, "ok\n"),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "the database does not answer\n"),
    }
}
