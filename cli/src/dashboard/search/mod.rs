//! Searching in steps of bounded cost, so that no request takes long or holds an old snapshot.
//!
//! A search goes back by id, in reads that grow, until its page is full or its time is up. Its answer says
//! where the next request goes on.

mod filter;

use super::api::{ask, json_response, refusal};
use super::{Shared, State, statements};
use crate::database::Problem;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use filter::Filter;
use serde_json::{Value, json};
use std::ops::Range;
use std::time::{Duration, Instant};

const BUDGET: Duration = Duration::from_millis(400);
const FIRST_READ: usize = 500;
const LARGEST_READ: usize = 100_000;
/// A read also has a range of ids, which bounds it whatever its plan.
const WIDEST_RANGE: i64 = 4_000_000;
/// Fewer ids than this are read, rather than trusted to be in the order of time.
const BISECTED_FROM: i64 = 500;
const MOST_OF_A_KEY: usize = 5_000;
const PAGE: usize = 50;
/// How far out of order a job's id and its creation time can be.
const SLACK: &str = "interval '1 minute'";

type Fields = Query<Vec<(String, String)>>;

fn numbers(array: &Value) -> Vec<i64> {
    array.as_array().into_iter().flatten().filter_map(Value::as_i64).collect()
}

fn among(ids: &[i64]) -> String {
    format!("id = ANY ('{{{}}}')", Vec::from_iter(ids.iter().map(i64::to_string)).join(","))
}

struct Search<'a> {
    shared: &'a Shared,
    filter: Filter,
    wanted: usize,
    found: Vec<i64>,
    /// What remains to be read.
    ids: Range<i64>,
}

impl Search<'_> {
    /// `sql` gives an array of numbers.
    async fn ask(&self, sql: &str) -> Result<Vec<i64>, Problem> {
        let sql = format!("SELECT to_json({sql})::text FROM (SELECT {}) given", self.filter.declarations());
        Ok(numbers(&ask(self.shared, &statements::expand(&sql), &self.filter.values()).await?))
    }

    fn is_over(&self) -> bool {
        self.ids.is_empty() || self.found.len() == self.wanted
    }

    /// Reads the next `count` jobs of those in `scope`, down to `lowest` at most.
    async fn read(&mut self, scope: &str, count: usize, lowest: i64) -> Result<(), Problem> {
        let (conditions, end, most) =
            (self.filter.conditions(), self.ids.end, self.wanted - self.found.len());
        // The planner expects few rows of the view, and would sort the table for a LIMIT that it can see.
        let sql = format!(
            "(SELECT ARRAY[count(*), coalesce(min(id), 0)] || (array_agg(id ORDER BY id DESC) FILTER (WHERE is_match))[:{most}]
              FROM (SELECT id, {conditions} AS is_match FROM scheduler.jobs
                    WHERE id >= {lowest} AND id < {end} AND {scope} ORDER BY id DESC LIMIT (SELECT {count})) j)"
        );
        if let [seen, last_seen, found @ ..] = self.ask(&sql).await?.as_slice() {
            self.ids.end =
                *found.get(most - 1).unwrap_or(if *seen as usize == count { last_seen } else { &lowest });
            self.found.extend(found);
        }
        self.skip_gap().await
    }

    async fn skip_gap(&mut self) -> Result<(), Problem> {
        let (end, states) = (self.ids.end, self.filter.states_indexed_by_id());
        let sql = format!(
            "ARRAY(SELECT id FROM scheduler.jobs WHERE id < {end} AND {states} ORDER BY id DESC LIMIT 1)"
        );
        self.ids.end = self.ask(&sql).await?.first().map_or(0, |newest| newest + 1);
        Ok(())
    }

    /// No index serves "either key", so each is looked up by itself.
    async fn read_by_key(&mut self, key: &str) -> Result<(), Problem> {
        let select =
            |column| format!("(SELECT id FROM scheduler.jobs WHERE {column} = {key} LIMIT {MOST_OF_A_KEY})");
        let ids =
            self.ask(&format!("ARRAY({} UNION ALL {})", select("unique_key"), select("serial_key"))).await?;
        if ids.len() < MOST_OF_A_KEY {
            self.read(&among(&ids), MOST_OF_A_KEY, self.ids.start).await?;
        }
        Ok(())
    }

    /// Two ids that lie close on either side of the jobs created at `time`, found by bisection.
    async fn ids_around(&self, time: &str) -> Result<Vec<i64>, Problem> {
        let (start, end) = (self.ids.start, self.ids.end);
        let sql = format!(
            "(WITH RECURSIVE half (low, high) AS (
                SELECT (SELECT id FROM scheduler.jobs WHERE id >= {start} ORDER BY id LIMIT 1),
                       (SELECT id FROM scheduler.jobs WHERE id < {end} ORDER BY id DESC LIMIT 1) + 1
                UNION ALL
                SELECT CASE WHEN is_earlier THEN middle ELSE low END, CASE WHEN is_earlier THEN high ELSE middle END
                FROM half, LATERAL (SELECT (low + high) / 2) m (middle), LATERAL (
                    SELECT created_at < {time} FROM scheduler.jobs WHERE id >= middle ORDER BY id LIMIT 1
                ) j (is_earlier)
                WHERE high - low > {BISECTED_FROM}
            ) SELECT ARRAY[max(low), min(high)] FROM half)"
        );
        self.ask(&sql).await
    }

    async fn narrow_by_time(&mut self) -> Result<(), Problem> {
        for (field, sign) in [("created_after", '-'), ("created_before", '+'), ("finished_before", '+')] {
            if let Some(time) = self.filter.parameter(field)
                && let [low, high] =
                    self.ids_around(&format!("{time}::timestamptz {sign} {SLACK}")).await?[..]
            {
                self.ids = if sign == '-' { low..self.ids.end } else { self.ids.start..high };
            }
        }
        Ok(())
    }

    async fn run(&mut self) -> Result<(), Problem> {
        let (began, mut count) = (Instant::now(), FIRST_READ + self.wanted);
        self.narrow_by_time().await?;
        self.skip_gap().await?;
        if let Some(key) = self.filter.parameter("key") {
            self.read_by_key(&key).await?;
        }
        let mut width = 4 * count as i64;
        while !self.is_over() {
            let lowest = self.ids.start.max(self.ids.end - width);
            self.read(&self.filter.scope(), count, lowest).await?;
            (count, width) = (LARGEST_READ.min(4 * count), WIDEST_RANGE.min(8 * width));
            if began.elapsed() > BUDGET {
                break;
            }
        }
        Ok(())
    }
}

/// Answers `{name: <what the statement makes of the matches>, "next": <the next request's before>}`.
async fn answer(shared: &Shared, query: Fields, page: usize, name: &str, statement: &str) -> Response {
    let filter = match Filter::parse(query.0) {
        Ok(filter) => filter,
        Err(message) => return refusal(StatusCode::BAD_REQUEST, &message),
    };
    let (wanted, ids) = (filter.max_jobs.unwrap_or(page), 0..filter.before.max(0));
    let mut search = Search { shared, filter, wanted, found: Vec::new(), ids };
    let body = async {
        search.run().await?;
        let sql = statements::expand(statement).replace("$matches", &among(&search.found));
        let rows = ask(shared, &format!("SELECT coalesce(({sql}), '[]')::text"), &[]).await?;
        Ok::<_, Problem>(json!({name: rows, "next": (!search.ids.is_empty()).then_some(search.ids.end)}))
    };
    body.await.map(|body| json_response(StatusCode::OK, body.to_string())).into_response()
}

pub(super) async fn jobs(shared: State, query: Fields) -> Response {
    let statement =
        "SELECT json_agg(j ORDER BY id DESC) FROM (SELECT @summary FROM scheduler.jobs WHERE $matches) j";
    answer(&shared, query, PAGE, "jobs", statement).await
}

pub(super) async fn ids(shared: State, query: Fields) -> Response {
    let statement = "SELECT json_agg(id ORDER BY id DESC) FROM scheduler.jobs WHERE $matches";
    answer(&shared, query, PAGE, "ids", statement).await
}

pub(super) async fn causes(shared: State, query: Fields) -> Response {
    let statement = "
        SELECT json_agg(c ORDER BY jobs DESC, cause) FROM (
            SELECT @cause AS cause, count(*) AS jobs, array_agg(DISTINCT queue) AS queues, max(finished_at) AS last_at
            FROM scheduler.jobs WHERE $matches GROUP BY 1
        ) c";
    answer(&shared, query, 2_000, "causes", statement).await
}
