//! `pg-scheduler dashboard`.

mod api;
mod bulk;
mod guard;
mod live;
mod metrics;
mod search;
mod statements;

use crate::StopSignals;
use crate::database::Database;
use anyhow::{Context, bail};
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};
use axum::{Router, middleware};
use std::net::SocketAddr;
use std::sync::Arc;
use tokio::sync::watch;

macro_rules! assets {
    ($($name:literal)+) => { [$(($name, include_str!(concat!("../../assets/", $name)))),+] };
}
const ASSETS: &[(&str, &str)] = &assets!(
    "index.html" "style.css" "icon.svg" "app.js" "api.js" "dom.js" "steady.js" "keys.js" "format.js" "parts.js" "charts.js"
    "overview.js" "queues.js" "search.js" "bulk.js" "jobs.js" "job.js" "schedules.js" "schedule-form.js" "lists.js"
    "batches.js"
);

#[derive(clap::Args)]
pub struct Options {
    /// Address and port. Any but loopback needs --password or --token
    #[arg(long, default_value = "127.0.0.1:8432")]
    listen: String,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
    /// Ask browsers for this password, with any user name
    #[arg(long, env = "PG_SCHEDULER_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// Accept "Authorization: Bearer TOKEN"
    #[arg(long, env = "PG_SCHEDULER_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A further host name that the dashboard is reached under. May be repeated
    #[arg(long, value_name = "NAME")]
    allow_host: Vec<String>,
}

impl Options {
    fn secrets(&self) -> impl Iterator<Item = &String> {
        [&self.password, &self.token].into_iter().flatten().filter(|secret| !secret.is_empty())
    }
}

struct Shared {
    database: Database,
    /// A change can wait long for another transaction.
    for_changes: Database,
    for_probes: Database,
    options: Options,
    address: SocketAddr,
    history: watch::Sender<live::History>,
}

type State = axum::extract::State<Arc<Shared>>;

fn router(shared: Arc<Shared>) -> Router {
    let mut router = api::routes()
        .route("/api/search", get(search::jobs))
        .route("/api/search/ids", get(search::ids))
        .route("/api/search/causes", get(search::causes))
        .route("/api/bulk/{action}", post(bulk::apply))
        .route("/api/events", get(live::events))
        .route("/api/throughput", get(live::throughput))
        .route("/metrics", get(metrics::metrics))
        .route("/healthz", get(metrics::healthz));
    for &(name, content) in ASSETS {
        let (path, kind) = match name.rsplit('.').next() {
            Some("html") => ("", "text/html; charset=utf-8"),
            Some("css") => (name, "text/css; charset=utf-8"),
            Some("svg") => (name, "image/svg+xml"),
            _ => (name, "text/javascript; charset=utf-8"),
        };
        router = router.route(&format!("/{path}"), get(([(CONTENT_TYPE, kind)], content)));
    }
    router.layer(middleware::from_fn_with_state(shared.clone(), guard::guard)).with_state(shared)
}

pub async fn serve(database: Database, options: Options) -> anyhow::Result<()> {
    let resolved =
        tokio::net::lookup_host(&options.listen).await.ok().and_then(|mut addresses| addresses.next());
    let address =
        resolved.with_context(|| format!("--listen {} is not an address with a port", options.listen))?;
    if !address.ip().is_loopback() && options.secrets().next().is_none() {
        bail!("{address} is not a loopback address, so it needs --password or --token");
    }
    database.check().await?;
    let listener = tokio::net::TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}"))?;
    let (address, mut signals) = (listener.local_addr()?, StopSignals::new()?);
    let (for_changes, for_probes) = (database.apart()?, database.apart()?);
    let shared = Arc::new(Shared {
        database,
        for_changes,
        for_probes,
        options,
        address,
        history: watch::Sender::default(),
    });
    tokio::spawn(live::sample_forever(shared.clone()));
    println!("The dashboard is at http://{address}/");
    tokio::select! {
        outcome = axum::serve(listener, router(shared)).into_future() => Ok(outcome?),
        () = signals.next() => Ok(()),
    }
}
