//! `pg-scheduler status`.

use crate::database::Database;
use crate::output;
use serde_json::Value;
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

fn table(title: &str, columns: &[&str], rows: &[Value]) -> String {
    if rows.is_empty() {
        return format!("No {title}.\n");
    }
    let cell = |column: &str, value: &Value| match value {
        Value::Null => String::new(),
        Value::String(time) if column.ends_with("_at") => time.replace('T', " "),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let mut lines = vec![columns.iter().map(|column| column.to_uppercase()).collect::<Vec<_>>()];
    lines[0][0] = title.to_uppercase();
    lines.extend(rows.iter().map(|row| columns.iter().map(|column| cell(column, &row[column])).collect()));
    output::table(&lines)
}

pub async fn print(database: &Database, as_json: bool) -> anyhow::Result<ExitCode> {
    let report: Value = serde_json::from_str(&database.text(REPORT, &[]).await?.unwrap_or_default())?;
    let rows = |name: &str| report[name].as_array().map_or(&[][..], Vec::as_slice);
    let text = match as_json {
        true => format!("{report:#}\n"),
        false => TABLES.map(|(title, columns)| table(title, columns, rows(title))).join("\n"),
    };
    output::print(&text)?;
    Ok(ExitCode::from(u8::from(rows("health").iter().any(|check| check["status"] == "error"))))
}
