//! A command and its outcome, packed for a database that may have another encoding. All need a transaction.

use super::Completion;
use crate::pg::server::background::parcel::Parcel;
use crate::pg::server::catch::Failure;
use crate::pg::server::json::Json;
use crate::pg::server::text::{self, Text};
use pgrx::pg_sys;

pub fn pack_command(command: &[u8], payload: &Json) -> Parcel {
    // SAFETY: only reads the backend's state.
    let encoding = unsafe { pg_sys::GetDatabaseEncoding() };
    Parcel::new([&[encoding as u8], command, text::print(payload).bytes()])
}

/// A character that this database lacks is an error, as it is for a client.
pub fn unpack_command(parcel: Parcel) -> Result<(Text, Json), Failure> {
    parcel.open(|[encoding, command, payload]| {
        // SAFETY: the server reads the given length, and returns its input or a new C string.
        let [command, payload] = [command, payload].map(|bytes| unsafe {
            let converted =
                pg_sys::pg_any_to_server(bytes.as_ptr().cast(), bytes.len() as i32, encoding[0].into());
            match converted.cast_const() == bytes.as_ptr().cast() {
                true => Text::from_bytes(bytes),
                false => Text::from_c_string(converted),
            }
        });
        let payload = payload.parse::<Json>().map_err(|cause| Failure::new("22P02", &cause))?;
        Ok((command, payload.detached()))
    })
}

pub fn pack_outcome(outcome: &Result<Completion, Failure>) -> Parcel {
    match outcome {
        Ok(Completion { tag, rows }) => Parcel::new([
            b"",
            tag.as_bytes(),
            rows.map(|rows| rows.to_string()).unwrap_or_default().as_bytes(),
        ]),
        Err(failure) => {
            let [message, explanation] =
                [&failure.message, &failure.explanation].map(|part| Text::from_bytes(part));
            Parcel::new([
                failure.sqlstate.as_bytes(),
                message.to_utf8().as_bytes(),
                explanation.to_utf8().as_bytes(),
            ])
        }
    }
}

pub fn unpack_outcome(parts: [Vec<u8>; 3]) -> Result<Completion, Failure> {
    match parts.each_ref().map(|part| String::from_utf8_lossy(part)) {
        [sqlstate, tag, rows] if sqlstate.is_empty() => {
            Ok(Completion { tag: tag.into(), rows: rows.parse().ok() })
        }
        [sqlstate, message, explanation] => Err(Failure {
            explanation: Text::new(&explanation).bytes().into(),
            ..Failure::new(&sqlstate, &message)
        }),
    }
}

impl Failure {
    /// One that the server did not raise itself.
    pub fn new(sqlstate: &str, message: &str) -> Self {
        Self {
            sqlstate: sqlstate.into(),
            message: Text::new(message).bytes().into(),
            explanation: Vec::new(),
        }
    }
}
