//! The wrappers, tested inside a server.

#[pgrx::pg_schema]
#[allow(clippy::module_inception, reason = "pgrx looks for tests in a schema of this name")]
mod tests {
    use crate::pg::*;
    use crate::store::{CHORE_BY_LANE, CHORES, Chore, ChoreKind};
    use pgrx::{Spi, pg_test};

    fn chore(id: i64, key: &str) -> Chore {
        Chore {
            id,
            subject: 0,
            kind: ChoreKind::AdvanceKey,
            key: Some(Text::new(key)),
            lane: id,
            successor: None,
        }
    }

    /// Tests run side by side, and would deadlock over the table and its keys.
    fn keep_other_tests_out() {
        Spi::run("LOCK scheduler._chore IN EXCLUSIVE MODE").unwrap();
    }

    #[pg_test]
    fn sql_finds_directly_written_rows_through_an_index_that_was_added_later() {
        keep_other_tests_out();
        CHORES.insert(chore(-1, "before"));
        Spi::run(
            "CREATE INDEX ON scheduler._chore (upper(key)) WHERE id < 0; SET LOCAL enable_seqscan = off",
        )
        .unwrap();
        CHORES.insert_many(&[chore(-2, "after"), chore(-3, "after"), chore(4, "after")]);
        let count = Spi::get_one::<i64>(
            "SELECT count(*) FROM scheduler._chore WHERE upper(key) = 'AFTER' AND id < 0",
        );
        assert_eq!(count, Ok(Some(2)));
    }

    #[pg_test]
    fn a_version_that_was_replaced_is_stale_and_our_own_lock_is_no_obstacle() {
        keep_other_tests_out();
        let mut current = CHORES.insert(chore(-1, "first"));
        let old = current.clone();
        assert_eq!(CHORES.lock(&current, Wait::Skip), Change::Done);
        current.key = Some(Text::new(&"long ".repeat(100_000)));
        assert_eq!(CHORES.update(&mut current, Wait::Skip), Change::Done);
        assert_eq!(CHORES.delete(&old, Wait::Block), Change::Stale);
        assert!(CHORE_BY_LANE.get(-1_i64).unwrap().key == current.key);
    }

    #[pg_test]
    fn a_scanned_row_that_we_changed_is_stale_in_the_same_command_and_in_a_later_one() {
        keep_other_tests_out();
        CHORES.insert(chore(-1, "first"));
        let mut current = CHORE_BY_LANE.get(-1_i64).unwrap();
        let old = current.clone();
        assert_eq!(CHORES.update(&mut current, Wait::Skip), Change::Done);
        assert_eq!(CHORES.delete(&old, Wait::Skip), Change::Stale);
        assert!(CHORE_BY_LANE.get(-1_i64).is_some());
        assert_eq!(CHORES.delete(&old, Wait::Block), Change::Stale);
        assert_eq!(CHORES.delete(&current, Wait::Skip), Change::Done);
    }

    #[pg_test]
    fn an_upsert_edits_the_version_that_was_saved_while_it_edited() {
        keep_other_tests_out();
        let query = CHORE_BY_LANE.eq(-1_i64);
        assert!(query.upsert(|| chore(-1, "key"), |row| row.subject += 1));
        let mut rival = query.only();
        let is_new = query.upsert(
            || chore(-1, "key"),
            |row| {
                row.subject += 10;
                if let Some(mut rival) = rival.take() {
                    rival.subject += 100;
                    assert!(CHORES.update(&mut rival, Wait::Skip).done());
                }
            },
        );
        assert_eq!((is_new, query.only().map(|row| row.subject)), (false, Some(111)));
    }

    #[pg_test]
    fn one_pass_finds_each_key_that_is_there_in_its_newest_version() {
        keep_other_tests_out();
        CHORES.insert_many(&(-900..0).map(|id| chore(id, "old")).collect::<Vec<_>>());
        let mut changed = CHORE_BY_LANE.get(-450_i64).unwrap();
        changed.key = Some(Text::new(&"new".repeat(300)));
        assert!(CHORES.update(&mut changed, Wait::Skip).done());
        assert_eq!(CHORE_BY_LANE.eq(-7_i64).delete_all(), 1);
        let found = CHORE_BY_LANE.get_each(&[-901, -900, -450, -7, -1]);
        let sizes: Vec<_> = found.iter().map(|chore| Some(chore.as_ref()?.key.as_ref()?.size())).collect();
        assert_eq!(sizes, [None, Some(3), Some(900), None, Some(3)]);
    }

    #[pg_test]
    fn a_trace_leads_to_a_row_only_while_it_is_there() {
        keep_other_tests_out();
        let rows: Vec<_> = (-400..0).map(|id| CHORES.insert(chore(id, "key"))).collect();
        rows.iter().step_by(3).for_each(|row| assert!(CHORES.delete(row, Wait::Skip).done()));
        let found = CHORES.follow_each(&Vec::from_iter(rows.iter().map(Stored::trace)));
        let expected = rows.iter().enumerate().map(|(place, row)| (place % 3 != 0).then_some(row.id));
        assert!(found.iter().map(|row| Some(row.as_ref()?.id)).eq(expected));
    }

    #[pg_test]
    fn a_failed_attempt_undoes_its_writes_and_reports_the_cause() {
        keep_other_tests_out();
        let outcome = transaction::attempt(|| {
            CHORES.insert(chore(-1, "once"));
            let _open_scan = CHORE_BY_LANE.all().rows();
            Ok(CHORES.insert(chore(-1, "twice")).id)
        });
        assert_eq!(outcome.err().map(|failure| failure.sqlstate).as_deref(), Some("23505"));
        assert!(CHORE_BY_LANE.get(-1_i64).is_none());
    }

    #[pg_test]
    fn built_json_keeps_scalars_and_long_numbers() {
        let json = |text: &str| Text::new(text).parse::<Json>().ok();
        let number = "1234567890123456789012345678901234567890.10";
        let built = JsonObject::default()
            .json(Text::new("a"), json(number))
            .json(Text::new("b"), json("[{}]"))
            .text("c", None);
        assert_eq!(
            crate::pg::server::text::print(&built.build()).to_utf8(),
            format!(r#"{{"a": {number}, "b": [{{}}], "c": null}}"#)
        );
    }

    #[pg_test]
    fn zones_are_found_by_name_in_any_case_and_never_by_rule() {
        assert_eq!(
            ServerZone::named("europe/BERLIN").map(ServerZone::name).as_deref(),
            Some("Europe/Berlin")
        );
        assert_eq!(ServerZone::named("Etc/GMT+3").map(|zone| zone.offset_until(0).0), Some(-10_800));
        assert!(["UTC+3", "ABC5DEF", "../UTC", "Mars"].iter().all(|name| ServerZone::named(name).is_none()));
    }
}
