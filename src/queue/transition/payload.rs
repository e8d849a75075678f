//! A large payload has a row of its own, so that claims, heartbeats and the history do not write it again.

use crate::pg::Json;
use crate::store::*;

/// Up to here, the two copies cost less than a row, its index entry and the lookup.
const LARGEST_IN_ROW: usize = 512;

pub(super) fn is_large(payload: &Json) -> bool {
    payload.size() > LARGEST_IN_ROW
}

impl Job {
    pub fn whole_payload(&self) -> Json {
        let apart =
            (self.payload_is_apart == PayloadPlace::Apart).then(|| PAYLOAD_BY_JOB.get(self.id)).flatten();
        apart.map_or_else(|| self.payload.clone(), |apart| apart.row.payload)
    }

    /// For a new job that has its id.
    pub(super) fn set_large_payload_apart(&mut self) {
        if is_large(&self.payload) {
            let payload = std::mem::replace(&mut self.payload, Json::empty_object());
            PAYLOADS.insert(Payload { job_id: self.id, payload });
            self.payload_is_apart = PayloadPlace::Apart;
        }
    }

    /// Has the row stand for itself from its next version on.
    pub(super) fn disown_payload(&mut self) -> Disowned {
        let place = std::mem::replace(&mut self.payload_is_apart, PayloadPlace::InRow);
        Disowned((place == PayloadPlace::Apart).then_some(self.id))
    }
}

#[must_use]
pub(super) struct Disowned(Option<i64>);

impl Disowned {
    /// Call once the job's row has been written.
    pub fn delete(self) {
        self.0.map(|job| PAYLOAD_BY_JOB.eq(job).delete_all());
    }
}
