//! Ownership and grants. `sql/views.sql` applies the same rules to the views.

use crate::pg::role::{Name, Role};
use crate::pg::{Array, Found, Result, Text, Wait};
use crate::store::*;
use crate::{check, error};

/// The bits of `Grant::rights`. No right implies another.
#[derive(Clone, Copy, PartialEq)]
pub enum Right {
    /// For a topic: publish.
    Enqueue = 1,
    Consume = 2,
    Read = 4,
    Manage = 8,
}

/// A queue or a topic.
pub trait Guarded {
    const KIND: &str;
    const RIGHTS: &[(Right, &str)];
    fn identity(&self) -> (i64, i64, &Text);
}

impl Guarded for Queue {
    const KIND: &str = "queue";
    const RIGHTS: &[(Right, &str)] = &[
        (Right::Enqueue, "enqueue"),
        (Right::Consume, "consume"),
        (Right::Read, "read"),
        (Right::Manage, "manage"),
    ];
    fn identity(&self) -> (i64, i64, &Text) {
        (self.id, self.owner, &self.name)
    }
}

impl Guarded for Topic {
    const KIND: &str = "topic";
    const RIGHTS: &[(Right, &str)] = &[(Right::Enqueue, "publish"), (Right::Read, "read")];
    fn identity(&self) -> (i64, i64, &Text) {
        (self.id, self.owner, &self.name)
    }
}

pub fn role_of(id: i64) -> Option<Role> {
    ROLE_BY_ID.get(id).map(|known| known.role)
}

fn id_of(role: Role) -> Result<i64> {
    Ok(ROLE_BY_OID.eq(role).find_or_insert(|| Ok(KnownRole { id: IDS.next(), role }))?.id)
}

/// The id under which a role owns what it creates.
pub fn owner_id(role: Role) -> Result<i64> {
    if !role.was_granted_schema() {
        return Err(error!(NotAllowed, "permission denied: pg_monitor may only look at the scheduler")
            .hint("GRANT USAGE ON SCHEMA scheduler to the role itself."));
    }
    id_of(role)
}

pub fn acts_for(role: Role, id: i64) -> bool {
    role.is_superuser() || role_of(id).is_some_and(|other| role.acts_for(other))
}

pub fn require_owner(kind: &str, name: &Text, owner: i64) -> Result<()> {
    if acts_for(Role::current(), owner) {
        return Ok(());
    }
    Err(error!(NotAllowed, "permission denied for {kind} {name}")
        .hint(format!("The {kind} belongs to another role.")))
}

pub fn has(role: Role, right: Right, object: &impl Guarded) -> bool {
    let (id, owner, _) = object.identity();
    acts_for(role, owner)
        || GRANT_BY_OBJECT
            .eq(id)
            .rows()
            .any(|grant| grant.rights & right as i32 != 0 && acts_for(role, grant.grantee))
}

pub fn require<T: Guarded>(role: Role, right: Right, object: &T) -> Result<()> {
    if has(role, right, object) {
        return Ok(());
    }
    let word = T::RIGHTS.iter().find(|(other, _)| *other == right).map_or("", |(_, word)| word);
    Err(error!(NotAllowed, "permission denied for {} {}", T::KIND, object.identity().2)
        .hint(format!("Its owner can give the right '{word}' with scheduler.grant_{}.", T::KIND)))
}

fn existing_role(argument: &str, name: &Name) -> Result<Role> {
    Role::named(&name.text()).ok_or_else(|| error!(NotFound, "{argument} {} does not exist", name.text()))
}

fn rights_mask<T: Guarded>(rights: &Array<Text>) -> Result<i32> {
    let words = check::elements("rights", rights, 100)?;
    if words.is_empty() {
        return Err(error!(BadArgument, "rights must not be empty"));
    }
    words.iter().try_fold(0, |mask, word| Ok(mask | check::one_of("rights", word, T::RIGHTS)? as i32))
}

fn change_grant(object: i64, grantee: i64, change: impl Fn(i32) -> i32) {
    loop {
        let written = match GRANT_BY_OBJECT.eq(object).eq(grantee).find_or_reserve() {
            Found::Absent(_) if change(0) == 0 => return,
            Found::Absent(_gate) => {
                GRANTS.insert(Grant { object, grantee, rights: change(0) });
                return;
            }
            Found::Row(grant) if change(grant.rights) == 0 => GRANTS.delete(&grant, Wait::Block),
            Found::Row(mut grant) => {
                grant.rights = change(grant.rights);
                GRANTS.update(&mut grant, Wait::Block)
            }
        };
        if written.done() {
            return;
        }
    }
}

fn change_rights<T: Guarded>(object: &T, role: &Name, change: impl Fn(i32) -> i32) -> Result<()> {
    let (id, owner, name) = object.identity();
    require_owner(T::KIND, name, owner)?;
    change_grant(id, id_of(existing_role("role", role)?)?, change);
    Ok(())
}

pub fn grant<T: Guarded>(object: &T, role: &Name, rights: &Array<Text>) -> Result<()> {
    let added = rights_mask::<T>(rights)?;
    change_rights(object, role, |held| held | added)
}

pub fn revoke<T: Guarded>(object: &T, role: &Name, rights: &Option<Array<Text>>) -> Result<()> {
    let removed = rights.as_ref().map_or(Ok(!0), rights_mask::<T>)?;
    change_rights(object, role, |held| held & !removed)
}

/// Finds a role for `reassign_owned`. A dropped one goes by the number that the views show for it.
fn former_owner(name: &Name) -> Result<Role> {
    existing_role("old_role", name).or_else(|missing| {
        let is_it = |known: &KnownRole| {
            known.role.name().is_none() && name.text().is(&known.role.number().to_string())
        };
        ROLE_BY_ID.all().rows().find(|known| is_it(known)).map(|known| known.role).ok_or(missing)
    })
}

/// The ids of the two roles of a `reassign_owned`, or `None` if the first owns nothing.
pub fn reassignment(old_role: &Name, new_role: &Name) -> Result<Option<(i64, i64)>> {
    if !Role::current().is_superuser() {
        return Err(error!(NotAllowed, "permission denied: only a superuser may call reassign_owned"));
    }
    let (old, new) = (former_owner(old_role)?, existing_role("new_role", new_role)?);
    ROLE_BY_OID.get(old).filter(|_| old != new).map(|old| Ok((old.id, id_of(new)?))).transpose()
}
