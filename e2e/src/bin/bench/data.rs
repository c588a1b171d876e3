//! The data path: each kind of call, beside the peers that can do the same work.

use std::process::Command;

use crate::chart;
use crate::contestants::{Arena, Contestant, Policies, Setup};
use crate::load::Work;
use crate::race::{Group, race};

const TURNS: usize = 30;

/// `BASELINE` may name another build of `keygate`, to set two kinds of call against.
pub(crate) fn run(rounds: usize) {
    let arena = Arena::start();
    let usual = Setup::USUAL;
    let [computed, token, log, all] =
        [Policies::Computed, Policies::Token, Policies::Log, Policies::All]
            .map(|policies| Setup { policies, ..usual });
    let (to_http2, two) = (Setup { http2_backend: true, ..usual }, Setup { workers: 2, ..usual });
    let (few, many) = (
        Setup { subscriptions: 100, ..usual },
        Setup { subscriptions: 100_000, apis: 1000, ..usual },
    );

    let busy = Setup { subscriptions: 200, ..all };

    let [nginx, nginx_log] = [usual, log].map(|setup| arena.nginx(setup));
    let [haproxy, haproxy_token, haproxy_to_http2] =
        [usual, token, to_http2].map(|setup| arena.haproxy(setup, 16 * 1024));
    let haproxy_large = arena.haproxy(usual, 128 * 1024);
    let [envoy, envoy_all, envoy_busy] = [usual, all, busy].map(|setup| arena.envoy(setup));
    let baselines = std::env::var_os("BASELINE")
        .map(|path| [usual, all].map(|setup| arena.build_of_keygate(setup, Command::new(&path))));
    let baseline = |name, at: usize| Vec::from_iter(baselines.iter().map(|all| (name, &all[at])));
    let [keygate, computed, token, log, all, busy, to_http2, two, few, many] =
        [usual, computed, token, log, all, busy, to_http2, two, few, many]
            .map(|setup| arena.keygate(setup));

    let three = [("keygate", &keygate), ("nginx", &nginx), ("HAProxy", &haproxy)];
    let others = [("Envoy", &envoy), ("keygate, two workers", &two)];
    let admitted = [&three[..], &others, &baseline("baseline", 0)].concat();
    let policies = [
        ("keygate, plain", &keygate),
        ("keygate, expressions", &computed),
        ("keygate, a token", &token),
        ("HAProxy, a token", &haproxy_token),
    ];
    let at_once =
        [vec![("keygate", &all), ("Envoy", &envoy_all)], baseline("baseline", 1)].concat();
    let both_sides = [("keygate", &to_http2), ("HAProxy", &haproxy_to_http2)];
    let sizes = [("100 subscriptions, 1 Api", &few), ("100,000 and 1,000", &many)];
    let groups = vec![
        group("admitted", Work::Small, &admitted),
        group("refused", Work::Refused, &three[..2]),
        group("logged", Work::Small, &[("keygate", &log), ("nginx", &nginx_log)]),
        group("over TLS", Work::Tls, &three),
        group("HTTP/2 from the client", Work::Http2, &three),
        group("HTTP/2, the key in its header", Work::Http2Header, &[three[0], three[2]]),
        group("HTTP/2 on both sides", Work::Http2, &both_sides),
        group("all at once", Work::Http2Tls, &at_once),
        group(
            "all at once, busy callers",
            Work::Http2Tls,
            &[("keygate", &busy), ("Envoy", &envoy_busy)],
        ),
        group("64 KiB response", Work::Large, &[three[0], three[1], ("HAProxy", &haproxy_large)]),
        group("with policies", Work::Small, &policies),
        group("by size", Work::Small, &sizes),
    ];
    let mut standings = race(&arena, groups, rounds, TURNS);

    standings.retain(|(_, rows)| rows[0].0 == "keygate");
    standings.iter_mut().for_each(|(_, rows)| rows.retain(|(name, _)| !name.contains(',')));
    let file = std::env::current_exe().unwrap().with_file_name("performance.svg");
    let title =
        "CPU time for a call, as a multiple of a relay that only copies bytes (less is better)";
    std::fs::write(&file, chart::bars(title, &standings)).unwrap();
    eprintln!("the chart is in {}", file.display());
}

fn group<'a>(
    title: &'static str,
    work: Work,
    rows: &[(&'static str, &'a Contestant)],
) -> Group<'a> {
    Group { title, work, contestants: rows.to_vec() }
}
