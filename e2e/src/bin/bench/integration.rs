//! What a check for Envoy costs the gateway, and what tracing does.

use keygate_e2e::{Asker, OtherProxy, free_address, keygate};

use crate::contestants::{Arena, Contestant, Policies, Setup, to_second_core};
use crate::load::Work;
use crate::race::{Group, race};

const TURNS: usize = 60;

pub(crate) fn run(rounds: usize) {
    let (arena, usual) = (Arena::start(), Setup::USUAL);
    let plain = arena.keygate(usual);
    let (checking, _envoy) = behind_envoy(&arena, true);
    let (proxying, _envoy) = behind_envoy(&arena, false);
    let [few, all] = ["0.01", "1"].map(|ratio| {
        let mut gateway = keygate();
        gateway.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", arena.backend));
        gateway.envs([("OTEL_TRACES_SAMPLER", "traceidratio"), ("OTEL_TRACES_SAMPLER_ARG", ratio)]);
        arena.keygate_with(usual, gateway, "")
    });
    let envoy = arena.envoy(usual);
    let tracing_envoy = arena.envoy(Setup { policies: Policies::Traces, ..usual });
    let checks = vec![
        ("keygate, proxying", &plain),
        ("keygate, proxying for Envoy", &proxying),
        ("keygate, checking for Envoy", &checking),
    ];
    let traces = vec![
        ("keygate, none", &plain),
        ("keygate, 1%", &few),
        ("keygate, 100%", &all),
        ("Envoy, none", &envoy),
        ("Envoy, 100%", &tracing_envoy),
    ];
    let groups = [("a gRPC check", checks), ("traces", traces)].map(|(title, contestants)| Group {
        title,
        work: Work::Small,
        contestants,
    });
    race(&arena, groups.into(), rounds, TURNS);
    for contestant in [&few, &all] {
        let log = contestant.process.log();
        assert!(log.contains("traces are sent") && !log.contains("cannot send spans"), "{log}");
    }
}

/// The load goes to an Envoy on the second core, which asks keygate or forwards to it. Only
/// keygate's CPU time counts.
fn behind_envoy(arena: &Arena, only_asks: bool) -> (Contestant, OtherProxy) {
    let (authz, address) = (free_address(), free_address());
    let gateway = arena.keygate_with(Setup::USUAL, keygate(), &format!("--authz-listen {authz}"));
    let next = if only_asks { arena.backend } else { gateway.http };
    let config = Asker::EnvoyGrpc.config("shop/*", [address, authz, next]);
    let config = match only_asks {
        true => config,
        false => {
            config.replace("check_settings:", "disabled: true").replace("context_extensions:", "#")
        }
    };
    let envoy = OtherProxy::with_config(Asker::EnvoyGrpc, address, &config);
    to_second_core(envoy.process.id());
    (Contestant { http: address, ..gateway }, envoy)
}
