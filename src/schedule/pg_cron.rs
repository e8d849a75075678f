//! What `import_pg_cron` and the `pg_scheduler_cron` extension need beyond the public functions.

mod grammar;
mod interface;
pub mod mirror;
pub mod pace;

use super::register::{Options, register};
use super::{lock_own, no_such_schedule, pauses, save_locked};
use crate::pg::lock::Gate;
use crate::pg::role::Role;
use crate::pg::{Json, Result, Text};
use crate::store::SCHEDULE_BY_NAME;
use crate::{access, check, error, sql_functions};

fn role_to_run_as(name: &Text) -> Result<Role> {
    check::name("username", name)?;
    let role = Role::named(name).ok_or_else(|| error!(NotFound, "role {name} does not exist"))?;
    if Role::current().acts_for(role) && Role::current().may_become(role) {
        return Ok(role);
    }
    Err(error!(NotAllowed, "permission denied to schedule a command as role {name}"))
}

/// pg_cron's names are optional, and unique only for each role.
/// The gate keeps the name free, or registering it could replace another role's schedule.
fn free_name(wish: &Text) -> Result<(Text, Gate)> {
    let mut name = wish.clipped(200);
    loop {
        check::name("name", &name)?;
        let gate = SCHEDULE_BY_NAME.named(&name).gate();
        if SCHEDULE_BY_NAME.named(&name).probe().is_none() {
            return Ok((name, gate));
        }
        let suffix = format!("-{}", crate::store::IDS.next());
        name = Text::from_bytes(&[wish.clipped(170).bytes(), suffix.as_bytes()].concat());
    }
}

sql_functions!(
    /// Adds a schedule that behaves as a pg_cron job does, and returns its id.
    fn register_like_pg_cron(
        owner: Text,
        name: Text,
        schedule: Text,
        timezone: Text,
        command: Text,
        metadata: Json,
    ) -> Result<i64> {
        let (role, (name, _gate)) = (role_to_run_as(&owner)?, free_name(&name)?);
        let options = Options {
            timezone: Some(timezone),
            command: Some(command),
            metadata: Some(metadata),
            max_attempts: Some(1),
            catch_up: Some(Text::new("none")),
            overlap: Some(Text::new("queue")),
            ..Options::default()
        };
        register(role, &name, &schedule, &options, &Default::default())?;
        SCHEDULE_BY_NAME
            .named(&name)
            .first()
            .map(|schedule| schedule.id)
            .ok_or_else(|| no_such_schedule(&name))
    }

    fn give_schedule(name: Text, owner: Text) -> Result<()> {
        let role = role_to_run_as(&owner)?;
        let mut schedule = lock_own(&name)?.ok_or_else(|| no_such_schedule(&name))?;
        schedule.owner = access::owner_id(role)?;
        save_locked(&mut schedule);
        pauses::check_later(schedule.owner);
        Ok(())
    }
);
