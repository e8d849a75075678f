//! `pg-scheduler enqueue`.

use super::{assignment, lines};
use crate::database::{Database, Function, array};
use crate::input::Input;
use crate::output;
use anyhow::Context;
use serde_json::value::RawValue;
use std::path::Path;

/// Flags that are named after an argument of `enqueue`, and pass their text on for the server to check.
macro_rules! flags {
    ($(#[$help:meta] $name:ident $value:literal,)+) => {
        #[derive(clap::Args)]
        struct Flags {
            $(#[$help] #[arg(long, value_name = $value, allow_negative_numbers = true)] $name: Option<String>,)+
        }

        impl Flags {
            fn given(self) -> impl Iterator<Item = (String, String)> {
                [$((stringify!($name), self.$name)),+].into_iter().filter_map(|(name, value)| Some((name.into(), value?)))
            }
        }
    };
}

flags! {
    /// When the job falls due, such as '2030-01-01 09:00+01'
    run_at "TIME",
    /// How long from now it falls due, such as '10 minutes'
    delay "INTERVAL",
    /// Higher goes first
    priority "NUMBER",
    /// Overrides the queue's
    max_attempts "NUMBER",
    /// The longest that one attempt may run
    timeout "INTERVAL",
    /// Drop the job if it has not started this long after it fell due
    expires_in "INTERVAL",
    /// The queue keeps at most one unfinished job with this key
    unique_key "KEY",
    /// What happens to the job that holds the unique key
    on_conflict "keep|replace",
    /// Jobs with this key run one at a time, in order
    serial_key "KEY",
    /// How the jobs that it depends on must have ended
    run_if "CONDITION",
    /// Passed to the consumer beside the payload
    metadata "JSON",
    /// SQL for the server itself to run
    command "SQL",
    /// The groups of a queue take turns
    group_key "KEY",
    /// How many times the job counts against concurrency and rate limits
    cost "NUMBER",
    /// Hold the unique key this long, even after the job has finished
    unique_for "INTERVAL",
    /// The latest that replacing can make the job fall due, counted from the first enqueue
    max_delay "INTERVAL",
    /// The batch that the job joins
    batch "ID",
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pg-scheduler enqueue emails '{\"to\": \"ann@example.com\"}' --delay 10min
  pg-scheduler enqueue thumbnails --lines < images.jsonl")]
pub struct Options {
    /// Created on first use
    queue: String,
    /// JSON, or - to read it from standard input [default: {}]
    #[arg(allow_negative_numbers = true)]
    payload: Option<String>,
    /// Read one JSON payload from each line of standard input. All go in, or none
    #[arg(long, conflicts_with = "payload")]
    lines: bool,
    #[command(flatten)]
    flags: Flags,
    /// A tag to find the job by. May be repeated
    #[arg(long, alias = "tags")]
    tag: Vec<String>,
    /// Jobs that must end first
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    depends_on: Vec<String>,
    /// Any other argument of scheduler.enqueue. May be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
}

pub async fn run(database: &Database, options: Options, as_json: bool) -> anyhow::Result<()> {
    let mut arguments = vec![("queue".to_string(), options.queue)];
    arguments.extend(options.flags.given().chain(options.set));
    for (name, elements) in [("tags", options.tag), ("depends_on", options.depends_on)] {
        arguments.extend((!elements.is_empty()).then(|| (name.into(), array(elements))));
    }
    if options.lines {
        let ids = lines::enqueue(database, &arguments, &Input::read(Path::new("-"))?).await?;
        return match as_json {
            true => output::line(serde_json::json!({ "ids": ids })),
            false => output::print(&ids.iter().map(|id| format!("{id}\n")).collect::<String>()),
        };
    }
    if let Some(payload) = options.payload {
        let payload = if payload == "-" { Input::read(Path::new("-"))?.text } else { payload };
        serde_json::from_str::<&RawValue>(&payload)
            .context("the payload is not JSON (text needs its double quotes, as in '\"text\"')")?;
        arguments.push(("payload".into(), payload));
    }
    let mut session = database.session().await?;
    let function = Function::load(&mut session, "enqueue").await?;
    let mut call = function.call();
    arguments.iter().try_for_each(|(name, value)| call.set(name, value))?;
    let id = call.run(&mut session).await?.unwrap_or_default();
    output::line(if as_json { format!("{{\"id\":{id}}}") } else { id })
}
