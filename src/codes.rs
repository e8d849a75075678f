//! The numbers that are stored for states and choices, by name. The planner folds these calls into
//! constants, so the views can use partial indexes.

use crate::access::Guarded;
use crate::pg::{Array, Ids, Names, Result, Text};
use crate::store::*;
use crate::{check, sql_functions};

sql_functions!(
    fn state(word: Text) -> Result<i16> {
        Ok(check::one_of("state", &word, State::ALL)? as i16)
    }

    fn shelf(word: Text) -> Result<i16> {
        Ok(check::one_of("shelf", &word, Shelf::ALL)? as i16)
    }

    fn chore_kind(word: Text) -> Result<i16> {
        Ok(check::one_of("kind", &word, ChoreKind::ALL)? as i16)
    }

    /// Stands for what a query wants of a column, where `pg::server::wishes` has put nothing in its place.
    fn wanted(_column: Text) -> Result<Option<Array<Text>>> {
        Ok(None)
    }

    fn queue_ids(names: Names) -> Result<Ids> {
        names.ids_in(c"_queue", c"_queue_name_key")
    }

    fn right(word: Text) -> Result<i16> {
        Ok(check::one_of("right", &word, Queue::RIGHTS)? as i16)
    }
);
