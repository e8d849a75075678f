//! The server's functions that every job calls.
//!
//! pgrx puts 2 kB of error handling around each call, which spreads one enqueue over a hundred pages of code.
//! A backend that has just got the processor pays for each page. So these share one boundary, or need none.
#![allow(non_snake_case, clippy::too_many_arguments)]

use pgrx::pg_sys::{self, *};
use std::ffi::c_int;
use std::mem::{ManuallyDrop, MaybeUninit};

#[inline(never)]
unsafe fn boundary(call: &mut dyn FnMut()) {
    // SAFETY: the promise of `guarded`'s caller.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(call) }
}

/// Turns a server error in `call` into a panic.
/// # Safety
/// `call` owns nothing that must be dropped, and does not panic.
#[inline(always)]
pub(in crate::pg) unsafe fn guarded<T>(call: impl FnOnce() -> T) -> T {
    let (mut call, mut result) = (ManuallyDrop::new(call), MaybeUninit::uninit());
    // SAFETY: the caller's promise. The boundary makes the call once, and returns only if that does.
    unsafe {
        boundary(&mut || _ = result.write(ManuallyDrop::take(&mut call)()));
        result.assume_init()
    }
}

/// Each declaration is checked against pgrx's binding.
macro_rules! declare {
    ($how:ident: $($(#[$when:meta])* fn $name:ident($($argument:ident: $type:ty),*) $(-> $output:ty)?;)+) => {$(
        $(#[$when])*
        #[inline(always)]
        pub(in crate::pg) unsafe fn $name($($argument: $type),*) $(-> $output)? {
            const _: unsafe fn($($type),*) $(-> $output)? = pg_sys::$name;
            unsafe extern "C-unwind" {
                fn $name($($argument: $type),*) $(-> $output)?;
            }
            // SAFETY: the caller's promise, as for the binding.
            unsafe { $how(|| $name($($argument),*)) }
        }
    )+};
}

/// For a function that raises no error, or only one that stops the server.
#[inline(always)]
fn unguarded<T>(call: impl FnOnce() -> T) -> T {
    call()
}

#[cfg(not(feature = "pg18"))]
type LogData = *mut std::ffi::c_char;
#[cfg(feature = "pg18")]
type LogData = *const std::ffi::c_void;

#[cfg(any(feature = "pg14", feature = "pg15"))]
type LogLength = c_int;
#[cfg(not(any(feature = "pg14", feature = "pg15")))]
type LogLength = u32;

#[cfg(any(feature = "pg14", feature = "pg15"))]
pub(in crate::pg) type FileName = RelFileNode;
#[cfg(not(any(feature = "pg14", feature = "pg15")))]
pub(in crate::pg) type FileName = RelFileLocator;

declare! { unguarded:
    fn BufferGetBlockNumber(buffer: Buffer) -> BlockNumber;
    fn GetCurrentTimestamp() -> TimestampTz;
    fn GetCurrentTransactionNestLevel() -> c_int;
    fn GetCurrentTransactionStartTimestamp() -> TimestampTz;
    fn GetTopTransactionIdIfAny() -> TransactionId;
    fn GetUserId() -> Oid;
    fn SetLatch(latch: *mut Latch);

    // These are for a critical section.
    fn MarkBufferDirty(buffer: Buffer);
    fn PageAddItemExtended(page: Page, item: Item, size: Size, place: OffsetNumber, flags: c_int) -> OffsetNumber;
    fn XLogBeginInsert();
    fn XLogInsert(manager: RmgrId, kind: u8) -> XLogRecPtr;
    fn XLogRegisterBufData(block: u8, data: LogData, length: LogLength);
    fn XLogRegisterBuffer(block: u8, buffer: Buffer, flags: u8);
    fn XLogRegisterData(data: LogData, length: LogLength);
}

declare! { guarded:
    fn AcceptInvalidationMessages();
    fn CommandCounterIncrement();
    fn ExecDropSingleTupleTableSlot(slot: *mut TupleTableSlot);
    fn GetCurrentCommandId(is_used: bool) -> CommandId;
    fn GetLatestSnapshot() -> Snapshot;
    fn LWLockAcquire(lock: *mut LWLock, mode: LWLockMode::Type) -> bool;
    fn LWLockRelease(lock: *mut LWLock);
    fn LockAcquire(tag: *const LOCKTAG, mode: LOCKMODE, for_session: bool, gives_up: bool) -> LockAcquireResult::Type;
    fn LockBuffer(buffer: Buffer, mode: c_int);
    fn LockRelationOid(relation: Oid, mode: LOCKMODE);
    fn MakeSingleTupleTableSlot(columns: TupleDesc, kind: *const TupleTableSlotOps) -> *mut TupleTableSlot;
    fn ProcessInterrupts();
    fn ReadBuffer(relation: Relation, page: BlockNumber) -> Buffer;
    fn ReadRecentBuffer(file: FileName, fork: ForkNumber::Type, page: BlockNumber, buffer: Buffer) -> bool;
    fn RegisterSnapshot(snapshot: Snapshot) -> Snapshot;
    fn RelationClose(relation: Relation);
    fn ReleaseBuffer(buffer: Buffer);
    fn UnlockReleaseBuffer(buffer: Buffer);
    fn UnregisterSnapshot(snapshot: Snapshot);
    fn heap_deform_tuple(tuple: HeapTuple, columns: TupleDesc, values: *mut Datum, nulls: *mut bool);
    fn index_endscan(scan: IndexScanDesc);
    fn index_fetch_heap(scan: IndexScanDesc, slot: *mut TupleTableSlot) -> bool;
    fn index_getnext_slot(scan: IndexScanDesc, direction: ScanDirection::Type, slot: *mut TupleTableSlot) -> bool;
    fn index_getnext_tid(scan: IndexScanDesc, direction: ScanDirection::Type) -> ItemPointer;
    fn index_insert(
        index: Relation, values: *mut Datum, nulls: *mut bool, place: ItemPointer, table: Relation,
        check: IndexUniqueCheck::Type, is_unchanged: bool, info: *mut IndexInfo
    ) -> bool;
    fn index_rescan(scan: IndexScanDesc, keys: ScanKey, key_count: c_int, orders: ScanKey, order_count: c_int);
    fn palloc0(size: Size) -> *mut std::ffi::c_void;
    fn pg_detoast_datum(value: *mut varlena) -> *mut varlena;
    fn pg_detoast_datum_slice(value: *mut varlena, first: i32, count: i32) -> *mut varlena;
    fn toast_raw_datum_size(value: Datum) -> Size;
}

/// These can raise an error. Call them within `guarded`, where several share its cost.
pub(in crate::pg) mod bare {
    use super::*;

    declare! { unguarded:
        fn GetCurrentCommandId(is_used: bool) -> CommandId;
        fn CheckCmdReplicaIdentity(table: Relation, command: CmdType::Type);
        fn HeapTupleSatisfiesVisibility(tuple: HeapTuple, snapshot: Snapshot, buffer: Buffer) -> bool;
        fn RelationIncrementReferenceCount(relation: Relation);
        fn heap_delete(
            table: Relation, place: ItemPointer, command: CommandId, crosscheck: Snapshot, may_wait: bool,
            failure: *mut TM_FailureData, moves: bool
        ) -> TM_Result::Type;
        fn LockBuffer(buffer: Buffer, mode: c_int);
        fn heap_hot_search_buffer(
            place: ItemPointer, table: Relation, buffer: Buffer, snapshot: Snapshot, tuple: HeapTuple,
            is_all_dead: *mut bool, is_first: bool
        ) -> bool;
        fn heap_page_prune_opt(table: Relation, buffer: Buffer);
        fn heap_freetuple(tuple: HeapTuple);
        fn heap_insert(table: Relation, tuple: HeapTuple, command: CommandId, options: c_int, bulk: BulkInsertState);
        fn pgstat_count_heap_delete(table: Relation);
        #[cfg(not(feature = "pg14"))]
        fn pgstat_init_relation(relation: Relation);
        #[cfg(feature = "pg14")]
        fn pgstat_initstats(relation: Relation);
    }
}
