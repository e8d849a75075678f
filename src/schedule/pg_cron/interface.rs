//! The functions of schema `cron`. Their work is SQL that runs as the extension's owner, and is told who calls.

use super::grammar;
use crate::pg::command::companion::{Argument, Companion};
use crate::pg::function::OneRow;
use crate::pg::role::Role;
use crate::pg::{Result, Text, transaction};
use crate::schedule::timing;
use crate::{arguments, error, record, sql_functions};

const LONGEST_SCHEDULE: usize = 1_000;

fn call(function: &str, arguments: &[&dyn Argument]) -> Result<Option<i64>> {
    transaction::require_writable();
    let companion = Companion::find().ok_or_else(|| {
        error!(WrongState, "schema scheduler_cron is missing").hint("If it was renamed, rename it back.")
    })?;
    Ok(companion.call(function, &[&[&Role::current() as &dyn Argument], arguments].concat()))
}

arguments! {
    #[derive(Default)]
    struct Place { database: Option<Text>, username: Option<Text>, active: Option<bool> }
}

arguments! {
    struct Work { schedule: Option<Text>, command: Option<Text> }
}

/// `name` is `None` for the form that has none.
fn schedule(name: Option<Option<Text>>, work: Work, place: Place) -> Result<Option<i64>> {
    let (is_named, name) = (name.is_some(), name.flatten());
    call(
        "schedule",
        &[&is_named, &name, &work.schedule, &work.command, &place.database, &place.username, &place.active],
    )
}

record! {
    #[derive(Default)]
    struct Timing { expression: Option<Text>, remark: Option<Text> }
}

/// What pg_cron refuses may still be an expression of ours.
fn timing_of(schedule: &Text) -> Result<Timing> {
    let invalid = || {
        error!(BadArgument, "invalid schedule: {}", schedule.clipped(LONGEST_SCHEDULE).to_utf8())
            .hint("Use cron format (e.g. 5 4 * * *), or interval format '[1-59] seconds'")
    };
    if schedule.size() >= LONGEST_SCHEDULE {
        return Err(invalid());
    }
    let reading = grammar::read(&schedule.to_utf8());
    let expression = reading.expression.map(|expression| Text::new(&expression));
    if let Some(expression) = &expression {
        timing::expression(expression).map_err(|_| invalid())?;
    }
    let remark = (!reading.remarks.is_empty()).then(|| Text::new(&reading.remarks.join("; ")));
    Ok(Timing { expression, remark })
}

sql_functions!(
    fn cron_schedule(work: Work) -> Result<Option<i64>> {
        schedule(None, work, Place::default())
    }

    fn cron_schedule_named(job_name: Option<Text>, work: Work) -> Result<Option<i64>> {
        schedule(Some(job_name), work, Place::default())
    }

    fn cron_schedule_in_database(job_name: Option<Text>, work: Work, place: Place) -> Result<Option<i64>> {
        schedule(Some(job_name), work, place)
    }

    fn cron_alter_job(job_id: Option<i64>, work: Work, place: Place) -> Result<()> {
        call(
            "alter_job",
            &[&job_id, &work.schedule, &work.command, &place.database, &place.username, &place.active],
        )
        .map(drop)
    }

    fn cron_unschedule(job_id: i64) -> Result<bool> {
        call("unschedule", &[&job_id]).map(|_| true)
    }

    fn cron_unschedule_named(job_name: Text) -> Result<bool> {
        call("unschedule_named", &[&job_name]).map(|_| true)
    }

    fn from_pg_cron(schedule: Option<Text>) -> Result<OneRow<Timing>> {
        schedule.as_ref().map_or(Ok(Timing::default()), timing_of).map(OneRow)
    }

    fn cron_names_zone(expression: Text) -> Result<bool> {
        Ok(timing::names_zone(&expression))
    }

    fn cron_reads_as(schedule: Text, expression: Text) -> Result<bool> {
        Ok(schedule == expression
            || timing_of(&schedule).is_ok_and(|timing| timing.expression == Some(expression)))
    }
);
