//! `make bench`. It prints Markdown tables, and needs Linux and two cores.
//!
//! `bench data [ROUNDS]` races the gateway against other proxies. `bench control [SIZE...]` fills
//! a real API server with that many subscriptions. `bench portal [SIZE]` times the portal's pages
//! among as many, `bench usage` the cost of `--usage`, and `bench policies` that of the
//! dearest expressions. `bench import` imports estates of two sizes, and `bench limits [ROUNDS]`
//! measures limits in Redis, `bench failover [ROUNDS]` the cache and pools, and `bench bodies [ROUNDS]`
//! the policies that read bodies. `bench llm [ROUNDS]` measures counting tokens, and
//! `bench integration [ROUNDS]` checks for Envoy, and traces.
//! `bench billing [SIZE]` times the management API and `keygate usage`. With no argument it does them all.

mod billing;
mod bodies;
mod chart;
mod contestants;
mod control;
mod data;
mod envoy;
mod failover;
mod import;
mod installation;
mod integration;
mod limits;
mod llm;
mod load;
mod paced;
mod peers;
mod policies;
mod portal;
mod race;
mod relay;
mod revocation;
mod seed;
mod usage;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let ["relay", address, backend] =
        &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..]
    {
        return relay::run(address.parse().unwrap(), backend.parse().unwrap());
    }
    let numbers: Vec<usize> =
        arguments.iter().skip(1).map(|word| word.parse().expect("a number")).collect();
    let part = arguments.first().map(String::as_str);
    let races: [(_, fn(usize)); 6] = [
        ("data", data::run),
        ("limits", limits::run),
        ("failover", failover::run),
        ("bodies", bodies::run),
        ("llm", llm::run),
        ("integration", integration::run),
    ];
    let others = ["control", "policies", "portal", "usage", "billing", "import"];
    let parts = Vec::from_iter(races.iter().map(|(name, _)| *name).chain(others));
    assert!(part.is_none_or(|part| parts.contains(&part)), "name one of {parts:?}, or none");
    let wants = |name: &str| part.is_none_or(|part| part == name);
    for (_, run) in races.iter().filter(|(name, _)| wants(name)) {
        run(numbers.first().copied().unwrap_or(5));
    }
    if wants("policies") {
        policies::run();
    }
    if wants("import") {
        import::run();
    }
    if wants("usage") {
        usage::run();
    }
    if wants("billing") {
        billing::run(numbers.first().copied().unwrap_or(100_000));
    }
    if wants("portal") {
        portal::run(numbers.first().copied().unwrap_or(100_000));
    }
    if wants("control") {
        control::run(if numbers.is_empty() { &[1_000, 10_000, 100_000] } else { &numbers });
    }
}

/// The value that this share of the samples does not exceed.
fn quantile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() as f64 * share).ceil() as usize).clamp(1, samples.len()) - 1]
}
