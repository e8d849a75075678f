//! Who is in a database, as the server counts them before it drops, renames, moves or copies it.

use super::role::Role;
use pgrx::pg_sys::{self, Oid};
use std::ffi::c_int;

unsafe extern "C" {
    static max_prepared_xacts: c_int;
}

pub struct Occupant {
    /// Its process id, or for a parallel worker its leader's.
    pub leader: i32,
    /// The server ends autovacuum by itself.
    pub is_autovacuum: bool,
    role: Role,
}

impl Occupant {
    /// Whether `pg_terminate_backend` or `FORCE` would let the current role, which is no superuser.
    pub fn may_be_ended(&self) -> bool {
        let current = Role::current();
        !self.role.is_superuser()
            && (current.acts_for(self.role) || current.acts_for(Role(pg_sys::ROLE_PG_SIGNAL_BACKEND.into())))
    }
}

/// The processes that are connected. One that comes or goes meanwhile may be missed or included.
pub fn processes(database: Oid) -> Vec<Occupant> {
    // SAFETY: entries of the process table are never freed, and each field is read whole. An entry
    // keeps its fields when its process exits, so the server is asked whether it is live.
    unsafe {
        let table = &*pg_sys::ProcGlobal;
        let entries = (0..table.allProcCount as usize).map(|number| table.allProcs.add(number));
        entries
            .filter(|&entry| {
                (*entry).databaseId == database && pg_sys::BackendPidGetProc((*entry).pid) == entry
            })
            .map(|entry| {
                let leader = (&raw const (*entry).lockGroupLeader).read_volatile();
                Occupant {
                    leader: (*if leader.is_null() { entry } else { leader }).pid,
                    is_autovacuum: u32::from((*entry).statusFlags) & pg_sys::PROC_IS_AUTOVACUUM != 0,
                    role: Role((*entry).roleId),
                }
            })
            .collect()
    }
}

/// Call in a transaction.
pub fn has_prepared_transaction(database: Oid) -> bool {
    // SAFETY: as in `processes`, for the entries that stand in for prepared transactions.
    unsafe {
        (0..max_prepared_xacts as usize)
            .map(|number| pg_sys::PreparedXactProcs.add(number))
            .any(|entry| (*entry).databaseId == database && pg_sys::TransactionIdIsInProgress((*entry).xid))
    }
}
