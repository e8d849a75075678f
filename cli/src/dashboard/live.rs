//! Samples the totals once a second, for `/api/throughput` and for server-sent events.

use super::api::{ask, json_response};
use super::{Shared, State};
use axum::http::StatusCode;
use axum::response::sse::{Event, Sse};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

const SAMPLES_KEPT: usize = 900;
const TOTALS: &str = "SELECT json_build_array(coalesce(sum(completed_total), 0), coalesce(sum(failed_total), 0))::text FROM scheduler.queues";

pub type History = VecDeque<Value>;

pub(super) async fn sample_forever(shared: Arc<Shared>) {
    loop {
        let totals = ask(&shared, TOTALS, &[]).await;
        let at = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let sample = match totals {
            Ok(totals) => json!({"at": at, "completed_total": totals[0], "failed_total": totals[1]}),
            Err(problem) => json!({"at": at, "error": problem.to_string()}),
        };
        shared.history.send_modify(|history| {
            history.push_back(sample);
            history.drain(..history.len().saturating_sub(SAMPLES_KEPT));
        });
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

pub(super) async fn throughput(shared: State) -> Response {
    json_response(StatusCode::OK, json!(*shared.history.borrow()).to_string())
}

pub(super) async fn events(shared: State) -> impl IntoResponse {
    let mut history = shared.history.subscribe();
    history.mark_changed();
    Sse::new(futures_util::stream::unfold(history, async |mut history| {
        history.changed().await.ok()?;
        let sample = json!(history.borrow_and_update().back()).to_string();
        Some((Ok::<_, Infallible>(Event::default().retry(Duration::from_secs(1)).data(sample)), history))
    }))
}
