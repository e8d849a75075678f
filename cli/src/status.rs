//! `pg-scheduler status`.

use crate::database::Database;
use serde_json::Value;
use std::io::Write;
use std::process::ExitCode;

const REPORT: &str = "SELECT json_build_object(
    'health', (SELECT json_agg(h) FROM scheduler.health() h),
    'queues', (SELECT coalesce(json_agg(q ORDER BY name), '[]') FROM scheduler.queues q),
    'schedules', (SELECT coalesce(json_agg(to_jsonb(s) - '{payload,metadata,flow}'::text[] ORDER BY name), '[]')
                  FROM scheduler.schedules s))::text";
const TABLES: [(&str, &[&str]); 3] = [
    ("health", &["name", "status", "detail"]),
    (
        "queues",
        &[
            "name",
            "paused",
            "scheduled",
            "blocked",
            "ready",
            "running",
            "dead",
            "completed_total",
            "failed_total",
        ],
    ),
    ("schedules", &["name", "schedule", "timezone", "state", "next_run_at", "runs", "succeeded", "failed"]),
];

/// Names are users' text, and must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|letter| if letter.is_control() { letter.escape_default().to_string() } else { letter.into() })
        .collect()
}

fn table(title: &str, columns: &[&str], rows: &[Value]) -> String {
    if rows.is_empty() {
        return format!("No {title}.\n");
    }
    let cell = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        other => other.to_string(),
    };
    let mut lines = vec![columns.iter().map(|column| column.to_uppercase()).collect::<Vec<_>>()];
    lines[0][0] = title.to_uppercase();
    lines.extend(rows.iter().map(|row| columns.iter().map(|column| cell(&row[column])).collect()));
    let widths: Vec<_> = (0..columns.len())
        .map(|place| lines.iter().map(|line| line[place].chars().count()).fold(0, usize::max))
        .collect();
    let padded = |line: &Vec<String>| {
        line.iter().zip(&widths).map(|(text, width)| format!("{text:width$}  ")).collect::<String>()
    };
    lines.iter().map(|line| format!("{}\n", padded(line).trim_end())).collect()
}

pub async fn print(database: &Database, as_json: bool) -> anyhow::Result<ExitCode> {
    let report: Value = serde_json::from_str(&database.text(REPORT, &[]).await?.unwrap_or_default())?;
    let rows = |name: &str| report[name].as_array().map_or(&[][..], Vec::as_slice);
    let text = match as_json {
        true => format!("{report:#}\n"),
        false => TABLES.map(|(title, columns)| table(title, columns, rows(title))).join("\n"),
    };
    // A reader such as `head` may stop early, which is no failure of ours.
    let _ = std::io::stdout().write_all(text.as_bytes());
    Ok(ExitCode::from(u8::from(rows("health").iter().any(|check| check["status"] == "error"))))
}
