//! What a guard on a request's JSON costs, and replacing text in a response.

use crate::contestants::{Arena, Policies, Setup};
use crate::load::Work;
use crate::race::{Group, race};

pub(crate) fn run(rounds: usize) {
    let arena = Arena::start();
    let with = |policies| Setup { policies, ..Setup::USUAL };
    let [plain, guard, replace] =
        [Policies::None, Policies::Guard, Policies::Replace].map(|own| arena.keygate(with(own)));
    let nginx = arena.nginx(with(Policies::Replace));
    let groups = vec![
        Group {
            title: "a 2 KiB JSON request",
            work: Work::Json,
            contestants: vec![("plain", &plain), ("a guard", &guard)],
        },
        Group {
            title: "64 KiB with 64 matches",
            work: Work::Large,
            contestants: vec![("keygate", &replace), ("nginx", &nginx)],
        },
    ];
    race(&arena, groups, rounds, 60);
}
