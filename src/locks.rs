//! Named locks and rate limits.

use crate::access;
use crate::pg::role::Role;
use crate::pg::{Change, Interval, MINUTE, Query, Result, Standing, Stored, Text, Time, Wait};
use crate::queue::limits::Window;
use crate::store::*;
use crate::{check, sql_functions};

const KEPT_FOR: i64 = MINUTE;

fn by_name(kind: ResourceKind, name: &Text) -> Result<Query<Resource>> {
    check::name("name", name)?;
    Ok(RESOURCE_BY_NAME.eq(kind).named(name))
}

fn find_or_create(kind: ResourceKind, name: &Text) -> Result<Stored<Resource>> {
    let resource = by_name(kind, name)?.find_or_insert(|| {
        let owner = access::owner_id(Role::current())?;
        Ok(Resource {
            id: IDS.next(),
            owner,
            fence: 0,
            held_until: Time::MIN,
            kind,
            name: name.clone(),
            holder: None,
        })
    })?;
    access::require_owner(kind.word(), name, resource.owner)?;
    Ok(resource)
}

/// Whether a lock or a rate limit has been out of use for long enough to be forgotten.
pub fn has_lapsed(resource: &Resource, now: Time) -> bool {
    match resource.kind {
        ResourceKind::Lock => resource.held_until + KEPT_FOR < now,
        ResourceKind::RateLimit => START_BY_SCOPE.eq(resource.id).backward().probe().is_none(),
    }
}

/// Fencing numbers come from a sequence, so they go on growing when the name is used again.
pub fn forget_if_lapsed(resource: &Stored<Resource>) -> Change {
    let _gate = Window::gate(resource.id);
    if has_lapsed(resource, Time::now()) { RESOURCES.delete(resource, Wait::Skip) } else { Change::Done }
}

sql_functions!(
    fn acquire_lock(name: Text, owner: Text, ttl: Interval) -> Result<Option<i64>> {
        check::name("owner", &owner)?;
        check::duration("ttl", Some(ttl))?;
        let newest = by_name(ResourceKind::Lock, &name)?;
        // Another transaction is creating the lock, and so is about to hold it.
        if newest.only().is_none()
            && matches!(newest.probe(), Some((lock, Standing::Arriving(_))) if lock.holder.as_ref() != Some(&owner))
        {
            return Ok(None);
        }
        loop {
            let (mut lock, now) = (find_or_create(ResourceKind::Lock, &name)?, Time::now());
            let (is_held, is_mine) =
                (lock.holder.is_some() && lock.held_until > now, lock.holder.as_ref() == Some(&owner));
            if is_held && !is_mine {
                return Ok(None);
            }
            if !is_held {
                lock.fence = IDS.next();
            }
            (lock.holder, lock.held_until) = (Some(owner.clone()), now + ttl.length());
            match RESOURCES.update(&mut lock, if is_mine { Wait::Block } else { Wait::Skip }) {
                Change::Done => return Ok(Some(lock.fence)),
                Change::Stale => {}
                // With no successor, it is the ticker that has it.
                Change::Busy
                    if newest
                        .dirty_rows()
                        .all(|(_, standing)| !matches!(standing, Standing::Arriving(_))) =>
                {
                    RESOURCES.standing(&lock).wait_for_writer();
                }
                Change::Busy | Change::Locked => return Ok(None),
            }
        }
    }

    fn release_lock(name: Text, owner: Text) -> Result<bool> {
        check::name("owner", &owner)?;
        by_name(ResourceKind::Lock, &name)?.update_only(|lock| {
            access::require_owner("lock", &name, lock.owner)?;
            let is_mine = lock.holder.take().is_some_and(|holder| holder == owner);
            let now = Time::now();
            Ok(std::mem::replace(&mut lock.held_until, now) > now && is_mine)
        })
    }

    fn try_rate_limit(name: Text, max_calls: i32, period: Interval) -> Result<bool> {
        check::at_least("max_calls", Some(max_calls), 1)?;
        check::duration("period", Some(period))?;
        let (limit, _gate) = loop {
            let limit = find_or_create(ResourceKind::RateLimit, &name)?;
            let gate = Window::gate(limit.id);
            let standing = RESOURCES.standing(&limit);
            if standing == Standing::Stable {
                break (limit, gate);
            }
            drop(gate);
            standing.wait_for_writer();
        };
        let now = Time::now();
        let window = Window::read(limit.id, period.length(), now);
        let is_allowed = window.used < max_calls.into();
        if is_allowed {
            window.add(1, now);
        }
        Ok(is_allowed)
    }
);
