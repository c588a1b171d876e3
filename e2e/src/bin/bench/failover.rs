//! What a cache hit costs, and a call through a pool.

use crate::contestants::{Arena, Policies, Setup};
use crate::load::Work;
use crate::race::{Group, race};

pub(crate) fn run(rounds: usize) {
    let arena = Arena::start();
    let with = |policies| Setup { policies, ..Setup::USUAL };
    let [plain, pool, cache] =
        [Policies::None, Policies::Pool, Policies::Cache].map(|own| arena.keygate(with(own)));
    let nginx = arena.nginx(with(Policies::Cache));
    let groups = [
        ("a cache hit", vec![("keygate", &cache), ("nginx", &nginx)]),
        ("a healthy pool with retry", vec![("one backend", &plain), ("the pool", &pool)]),
    ];
    let groups = groups.map(|(title, contestants)| Group { title, work: Work::Small, contestants });
    race(&arena, groups.into(), rounds, 60);
}
