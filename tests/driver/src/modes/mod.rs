//! Which jobs each mode has.

mod lint;
mod native;
mod system;
mod user;

use crate::checks::api;
use crate::jobs::{Length, Plan};
use crate::options::{Mode, Profile, options};
use crate::report::check;
use crate::setup::tools;
use crate::tables::{host, target};

pub fn plan() -> Plan {
    let mut plan = Plan::default();
    for mode in &options().modes {
        match mode {
            Mode::Native => native::plan(&mut plan),
            Mode::User => user::plan(&mut plan),
            Mode::System => system::plan(&mut plan),
            Mode::Lint => lint::plan(&mut plan),
            Mode::Quick => quick(&mut plan),
            Mode::Api => {
                plan.job(Length::Short, || _ = check("rewrite tests/api.txt", api::rewrite))
            }
        }
    }
    plan
}

/// mips is the port least like x86_64: 32-bit, big-endian, with its own numbers.
fn quick(plan: &mut Plan) {
    let mips = target("mips");
    plan.download(|| tools::qemu_user(mips));
    for profile in options().profiles(&[Profile::Debug]) {
        native::plan_suite(plan, host(), profile);
        plan.job(Length::Medium, move || user::suite(mips, profile));
    }
    plan.job(Length::Short, || lint::port(host()));
    plan.job(Length::Short, lint::format);
}
