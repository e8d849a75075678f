//! Roles, and what the server lets them do.

use super::hot;
use super::text::Text;
use super::value::{Owner, Value};
use pgrx::pg_sys::{self, Datum, Oid};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Role(pub(in crate::pg) Oid);

crate::word_value!(Role, REGROLEOID, |word| Role((word as u32).into()), |role| role.0.to_u32() as usize);

/// An argument of type `name`.
pub struct Name(pg_sys::NameData);

impl Value for Name {
    const TYPE: Oid = pg_sys::NAMEOID;
    unsafe fn from_datum(datum: Datum, _: &Owner) -> Self {
        // SAFETY: the caller passes a name, which has a fixed size.
        Self(unsafe { datum.cast_mut_ptr::<pg_sys::NameData>().read() })
    }
    fn datum(&self) -> Datum {
        self.0.data.as_ptr().into()
    }
}

impl Name {
    pub fn text(&self) -> Text {
        // SAFETY: a name is a terminated string.
        unsafe { Text::from_c_string(self.0.data.as_ptr()) }
    }
}

impl Role {
    pub fn current() -> Self {
        // SAFETY: only reads the backend's state.
        Self(unsafe { hot::GetUserId() })
    }

    pub fn named(name: &Text) -> Option<Self> {
        // SAFETY: a catalog lookup by C string.
        let oid = unsafe { pg_sys::get_role_oid(name.c_string(), true) };
        (oid != Oid::INVALID).then_some(Self(oid))
    }

    pub fn number(self) -> u32 {
        self.0.to_u32()
    }

    /// `None` once the role has been dropped.
    pub fn name(self) -> Option<Text> {
        // SAFETY: the result is null or a new C string.
        unsafe {
            let name = pg_sys::GetUserNameFromId(self.0, true);
            (!name.is_null()).then(|| Text::from_c_string(name))
        }
    }

    pub fn is_superuser(self) -> bool {
        // SAFETY: a catalog lookup; an unknown role is no superuser.
        unsafe { pg_sys::superuser_arg(self.0) }
    }

    /// True for the role itself, members that inherit from it, and superusers.
    pub fn acts_for(self, other: Self) -> bool {
        // SAFETY: a catalog lookup.
        self == other || unsafe { pg_sys::has_privs_of_role(self.0, other.0) }
    }

    /// Whether the role could `SET ROLE` to the other.
    pub fn may_become(self, other: Self) -> bool {
        #[cfg(any(feature = "pg14", feature = "pg15"))]
        use pg_sys::is_member_of_role as may_set_role;
        #[cfg(not(any(feature = "pg14", feature = "pg15")))]
        use pg_sys::member_can_set_role as may_set_role;
        // SAFETY: a catalog lookup.
        unsafe { may_set_role(self.0, other.0) }
    }

    pub fn is_monitor(self) -> bool {
        self.acts_for(Self(pg_sys::ROLE_PG_MONITOR.into()))
    }

    /// Whether the role may use the schema other than as a member of `pg_monitor`, which only looks.
    /// Schema `cron` is a second way in.
    pub fn was_granted_schema(self) -> bool {
        // SAFETY: a catalog lookup by C string.
        let cron = || unsafe { pg_sys::get_namespace_oid(c"cron".as_ptr(), true) };
        self.is_superuser()
            || !self.is_monitor()
            || self.was_granted(super::catalog::schema())
            || (super::companion::Companion::find().is_some() && self.was_granted(cron()))
    }

    fn was_granted(self, schema: Oid) -> bool {
        // SAFETY: the catalog row is released after its access list has been read. A null list is the
        // default, which grants nothing to others.
        unsafe {
            let cache = pg_sys::SysCacheIdentifier::NAMESPACEOID as i32;
            let row = pg_sys::SearchSysCache1(cache, schema.into());
            if row.is_null() {
                return false;
            }
            let mut is_null = true;
            let list =
                pg_sys::SysCacheGetAttr(cache, row, pg_sys::Anum_pg_namespace_nspacl as i16, &mut is_null);
            let (mut grantees, mut count) = (std::ptr::null_mut(), 0);
            let mut is_public = false;
            if !is_null {
                let list = hot::pg_detoast_datum(list.cast_mut_ptr()).cast();
                count = pg_sys::aclmembers(list, &mut grantees);
                let (nobody, usage) = (Oid::INVALID, pg_sys::ACL_USAGE as _);
                is_public =
                    pg_sys::aclmask(list, nobody, nobody, usage, pg_sys::AclMaskHow::ACLMASK_ANY) != 0;
            }
            pg_sys::ReleaseSysCache(row);
            let mut grantees = (0..count as usize).map(|index| *grantees.add(index));
            is_public
                || grantees.any(|role| role != pg_sys::ROLE_PG_MONITOR.into() && self.acts_for(Self(role)))
        }
    }

    pub fn may_log_in(self) -> bool {
        // SAFETY: the catalog row is checked for null, read and released.
        unsafe {
            let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::AUTHOID as i32, self.0.into());
            if row.is_null() {
                return false;
            }
            let may_log_in = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_authid>(row)).rolcanlogin;
            pg_sys::ReleaseSysCache(row);
            may_log_in
        }
    }

    /// Whether its own `CONNECTION LIMIT` or the database's is 0. The server applies neither to a worker.
    pub fn is_shut_out_of(self, database: Oid) -> bool {
        use pg_sys::SysCacheIdentifier::{AUTHOID, DATABASEOID};
        // SAFETY: both columns are integers that are never null. The row is released after it has been read.
        let is_zero = |cache, key: Oid, column| unsafe {
            let row = pg_sys::SearchSysCache1(cache, key.into());
            !row.is_null() && {
                let limit = pg_sys::SysCacheGetAttr(cache, row, column, &mut false).value() as i32;
                pg_sys::ReleaseSysCache(row);
                limit == 0
            }
        };
        !self.is_superuser()
            && (is_zero(DATABASEOID as i32, database, pg_sys::Anum_pg_database_datconnlimit as i16)
                || is_zero(AUTHOID as i32, self.0, pg_sys::Anum_pg_authid_rolconnlimit as i16))
    }

    /// Why the role could not open a connection to this database, if it could not.
    pub fn connection_obstacle(self) -> Option<String> {
        self.obstacle_in(super::process::database(), "this database")
    }

    /// As `connection_obstacle`, for a database that exists and that messages call `place`.
    pub fn obstacle_in(self, database: Oid, place: &str) -> Option<String> {
        let Some(name) = self.name() else { return Some("its role was dropped".into()) };
        let connect = pg_sys::ACL_CONNECT as _;
        // SAFETY: a catalog lookup.
        let may_connect = unsafe {
            #[cfg(any(feature = "pg14", feature = "pg15"))]
            let check = pg_sys::pg_database_aclcheck(database, self.0, connect);
            #[cfg(not(any(feature = "pg14", feature = "pg15")))]
            let check = pg_sys::object_aclcheck(pg_sys::DatabaseRelationId, database, self.0, connect);
            check == pg_sys::AclResult::ACLCHECK_OK
        };
        match (self.may_log_in(), may_connect) {
            (false, _) => Some(format!("role {name} does not have LOGIN")),
            (_, false) => Some(format!("role {name} does not have CONNECT on {place}")),
            _ => None,
        }
    }
}
