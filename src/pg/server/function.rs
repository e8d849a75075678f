//! SQL-callable functions: typed arguments in, values or rows out, errors with their SQLSTATE.

use super::error::Result;
use super::interrupts::check_interrupts;
use super::record::{Cells, Record};
use super::shared;
use super::value::Field;
use crate::error;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};

/// A call in progress.
pub struct Call {
    info: FunctionCallInfo,
    next_argument: usize,
}

impl Call {
    pub(super) fn function(&self) -> *mut pg_sys::FmgrInfo {
        // SAFETY: `info` is the live call.
        unsafe { (*self.info).flinfo }
    }
}

pub trait Argument: Sized {
    fn take(call: &mut Call, name: &str) -> Result<Self>;
}

impl<T: Field> Argument for T {
    fn take(call: &mut Call, name: &str) -> Result<Self> {
        // SAFETY: `info` is the live call, and the install script declares the same argument types.
        let value = unsafe {
            let arguments = (*call.info).args.as_slice((*call.info).nargs as usize);
            let argument = arguments.get(call.next_argument).ok_or_else(super::catalog::outdated)?;
            T::load((!argument.isnull).then_some(argument.value), &None)
        };
        call.next_argument += 1;
        value.ok_or_else(|| error!(BadArgument, "{name} must not be NULL"))
    }
}

/// Takes no argument's place: says whether a procedure was called where it may commit.
pub struct MayCommit(pub bool);

impl Argument for MayCommit {
    fn take(call: &mut Call, _: &str) -> Result<Self> {
        // SAFETY: the node's tag is checked before it is read as a call context.
        unsafe {
            let context = (*call.info).context;
            let is_call = pgrx::is_a(context, pg_sys::NodeTag::T_CallContext);
            Ok(Self(is_call && !(*context.cast::<pg_sys::CallContext>()).atomic))
        }
    }
}

/// Declares a struct that takes a run of arguments, in the order of its fields.
#[macro_export]
macro_rules! arguments {
    ($(#[$meta:meta])* $visible:vis struct $name:ident { $($field:ident: $type:ty),+ $(,)? }) => {
        $(#[$meta])*
        $visible struct $name { $(pub $field: $type),+ }

        impl $crate::pg::function::Argument for $name {
            fn take(call: &mut $crate::pg::function::Call, _: &str) -> $crate::pg::Result<Self> {
                Ok(Self { $($field: $crate::pg::function::Argument::take(call, stringify!($field))?),+ })
            }
        }
    };
}

pub trait Output {
    fn give(self, call: &mut Call) -> Result<Datum>;
}

impl Output for () {
    fn give(self, _: &mut Call) -> Result<Datum> {
        Ok(Datum::null())
    }
}

/// A type that a function may return alone.
pub trait Scalar: Field {}
impl Scalar for bool {}
impl Scalar for i16 {}
impl Scalar for i64 {}
impl Scalar for super::json::Json {}
impl Scalar for super::value::Array<super::text::Text> {}
impl Scalar for super::value::Array<i64> {}
impl Scalar for super::text::Text {}
impl Scalar for super::time::Time {}
impl<T: Scalar + super::value::Value> Scalar for Option<T> {}

impl<T: Scalar> Output for T {
    fn give(self, call: &mut Call) -> Result<Datum> {
        let by_value = ![pg_sys::TEXTOID, pg_sys::TEXTARRAYOID, pg_sys::INT8ARRAYOID, pg_sys::JSONBOID]
            .contains(&T::TYPE);
        // SAFETY: `info` is the live call; the result is copied to the caller's context before it is dropped.
        unsafe {
            let Some(datum) = self.store() else {
                (*call.info).isnull = true;
                return Ok(Datum::null());
            };
            Ok(if by_value { datum } else { pg_sys::pg_detoast_datum_copy(datum.cast_mut_ptr()).into() })
        }
    }
}

/// # Safety
/// `description` is a live tuple descriptor.
unsafe fn check_shape<T: Record>(description: pg_sys::TupleDesc) -> Result<()> {
    // SAFETY: the caller's promise.
    let columns = unsafe { super::nodes::columns(description) };
    let fits =
        columns.iter().map(|column| column.atttypid).eq(T::COLUMNS.iter().map(|column| column.type_oid));
    if fits { Ok(()) } else { Err(super::catalog::outdated()) }
}

/// The rows of a set-returning function.
impl<T: Record> Output for Vec<T> {
    fn give(self, call: &mut Call) -> Result<Datum> {
        // SAFETY: this is the server's protocol for a materialized set: the store and its descriptor
        // live in the query's memory, and the rows are checked against the descriptor.
        unsafe {
            let set = (*call.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            if !pgrx::is_a(set.cast(), pg_sys::NodeTag::T_ReturnSetInfo) || (*set).expectedDesc.is_null() {
                return Err(error!(WrongState, "this function returns a set, which is not allowed here"));
            }
            check_shape::<T>((*set).expectedDesc)?;
            let previous = pg_sys::MemoryContextSwitchTo((*(*set).econtext).ecxt_per_query_memory);
            let rewinds =
                (*set).allowedModes & pg_sys::SetFunctionReturnMode::SFRM_Materialize_Random as i32 != 0;
            (*set).setResult = pg_sys::tuplestore_begin_heap(rewinds, false, pg_sys::work_mem);
            (*set).setDesc = pg_sys::CreateTupleDescCopy((*set).expectedDesc);
            (*set).returnMode = pg_sys::SetFunctionReturnMode::SFRM_Materialize;
            pg_sys::MemoryContextSwitchTo(previous);
            for row in &self {
                check_interrupts();
                let mut cells = Cells::of(row);
                pg_sys::tuplestore_putvalues(
                    (*set).setResult,
                    (*set).setDesc,
                    cells.values.as_mut_ptr(),
                    cells.nulls.as_mut_ptr(),
                );
            }
        }
        Ok(Datum::null())
    }
}

/// The `INOUT` arguments of a procedure, or the one row of a function.
pub struct OneRow<T>(pub T);

impl<T: Record> Output for OneRow<T> {
    fn give(self, call: &mut Call) -> Result<Datum> {
        let (mut description, mut cells) = (std::ptr::null_mut(), Cells::of(&self.0));
        // SAFETY: the row is checked against the declared result before the tuple is formed.
        unsafe {
            let class = pg_sys::get_call_result_type(call.info, std::ptr::null_mut(), &mut description);
            if class != pg_sys::TypeFuncClass::TYPEFUNC_COMPOSITE {
                return Err(super::catalog::outdated());
            }
            check_shape::<T>(description)?;
            let description = pg_sys::BlessTupleDesc(description);
            let tuple =
                pg_sys::heap_form_tuple(description, cells.values.as_mut_ptr(), cells.nulls.as_mut_ptr());
            Ok(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data))
        }
    }
}

/// # Safety
/// The server called the function directly, with `info`.
pub unsafe fn enter<O: Output>(info: FunctionCallInfo, body: fn(&mut Call) -> Result<O>) -> Datum {
    super::transaction::note_work();
    let run = || {
        let mut call = Call { info, next_argument: 0 };
        let result = shared::require_preload().and_then(|()| body(&mut call)?.give(&mut call));
        result.map_err(|error| error.report())
    };
    // SAFETY: the guard turns panics into errors. When ours is raised, no frame here owns anything.
    unsafe {
        pgrx::pgrx_extern_c_guard(run).unwrap_or_else(|report| {
            report.emit(pg_sys::PGERROR);
            Datum::null()
        })
    }
}

/// Exports each function as the C symbol `scheduler_<name>`, which the install script declares.
/// An argument that is not an `Option` refuses NULL.
/// Call it with parentheses: rustfmt skips a macro in braces.
#[macro_export]
macro_rules! sql_functions {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $output:ty $body:block)+) => {$(
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_scheduler_", stringify!($name)))]
            extern "C" fn calling_convention() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = concat!("scheduler_", stringify!($name)))]
            unsafe extern "C-unwind" fn entry(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                fn run(_call: &mut $crate::pg::function::Call) -> $output {
                    $(let $argument: $type = $crate::pg::function::Argument::take(_call, stringify!($argument))?;)*
                    $body
                }
                // SAFETY: only the server calls this symbol.
                unsafe { $crate::pg::function::enter(info, run) }
            }
        };
    )+};
}
