//! The metrics' names and labels. A series by Api appears with its first call.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use keygate_snapshot::{KeySlot, Name};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{Counter, Gauge, Histogram};

use super::failover::{BackendMetrics, CacheResult, CallOutOutcome, RetryOutcome};
use super::metrics::{ApiMetrics, BOUNDS, Calls, Metrics, Outcome};
use super::tokens::TokenMetrics;

pub(crate) struct Exporter(pub Arc<Metrics>);

impl fmt::Debug for Exporter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Exporter")
    }
}

type Labels<'a> = [(&'static str, &'a str); 3];

impl Collector for Exporter {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        let all = self.0.apis();
        let mut apis = vec![("", &*self.0.unrouted)];
        apis.extend(all.iter().map(|(name, series)| (name.as_str(), &*series.own)));
        let in_products = all.iter().flat_map(|(api, series)| {
            series
                .products
                .iter()
                .map(|(product, calls)| (api.as_str(), product.as_str(), &**calls))
        });
        let contexts = apis.iter().map(|(api, own)| (*api, "", &own.calls)).chain(in_products);
        let calls = contexts.flat_map(|(api, product, calls)| {
            Outcome::ALL.map(|o| {
                (
                    [("api", api), ("product", product), ("outcome", o.as_str())],
                    &calls.0[o as usize],
                )
            })
        });
        encode_calls(&mut out, &calls.collect::<Vec<_>>())?;
        encode_apis(&mut out, &apis)?;
        encode_outcomes(&mut out, &apis)?;
        encode_tokens(&mut out, &apis)?;
        let backends = all.iter().flat_map(|(api, series)| {
            let labels = |name| [("api", api.as_str()), ("backend", name)];
            series.backends.iter().map(move |(name, own)| (labels(name.as_str()), &**own))
        });
        encode_backends(&mut out, &backends.collect::<Vec<_>>())?;
        self.encode_keys(&mut out)?;
        self.encode_state(&mut out)
    }
}

fn count(out: &mut MetricEncoder, labels: &[(&str, &str)], count: &AtomicU64) -> fmt::Result {
    out.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&count.load(Relaxed), None)
}

fn encode_calls(out: &mut DescriptorEncoder, all: &[(Labels, &Calls)]) -> fmt::Result {
    let help = "Calls by Api, product, outcome and class of status.";
    let mut family = out.encode_descriptor("keygate_gateway_calls", help, None, Counter)?;
    for ([api, product, outcome], calls) in all {
        for (class, calls) in ["1xx", "2xx", "3xx", "4xx", "5xx"].into_iter().zip(&calls.by_class) {
            if calls.load(Relaxed) > 0 {
                count(&mut family, &[*api, *product, *outcome, ("status", class)], calls)?;
            }
        }
    }
    let help = "Time from a request's head to its response's head.";
    let mut family =
        out.encode_descriptor("keygate_gateway_call_duration_seconds", help, None, Histogram)?;
    for (labels, calls) in all {
        let bounds = BOUNDS.iter().map(|bound| *bound as f64 / 1e6).chain([f64::INFINITY]);
        let buckets: Vec<_> =
            bounds.zip(calls.by_latency.iter().map(|n| n.load(Relaxed))).collect();
        let (total, seconds) =
            (buckets.iter().map(|(_, n)| n).sum(), calls.microseconds.load(Relaxed) as f64 / 1e6);
        if total > 0 {
            family
                .encode_family(labels)?
                .encode_histogram::<NoLabelSet>(seconds, total, &buckets, None)?;
        }
    }
    Ok(())
}

fn encode_apis(out: &mut DescriptorEncoder, apis: &[(&str, &ApiMetrics)]) -> fmt::Result {
    let help = "Calls that the gateway responded to itself, by Api and exact reason.";
    let mut family = out.encode_descriptor("keygate_gateway_refusals", help, None, Counter)?;
    for (api, metrics) in apis {
        for (reason, calls) in metrics.refusals.as_flattened() {
            let Some(reason) = reason.get() else { break };
            count(&mut family, &[("api", api), ("reason", reason)], calls)?;
        }
    }
    let help = "Admitted calls that have not ended, by Api.";
    let mut family =
        out.encode_descriptor("keygate_gateway_calls_in_progress", help, None, Gauge)?;
    for (api, metrics) in apis.iter().skip(1) {
        family.encode_family(&[("api", *api)])?.encode_gauge(&metrics.in_progress.load(Relaxed))?;
    }
    Ok(())
}

fn encode_outcomes(out: &mut DescriptorEncoder, apis: &[(&str, &ApiMetrics)]) -> fmt::Result {
    let mut encode = |name, help, label, values: &[&str], of: fn(&ApiMetrics) -> &[AtomicU64]| {
        let mut family = out.encode_descriptor(name, help, None, Counter)?;
        for (api, metrics) in apis {
            // All of an Api's series appear together, so that each can be seen to rise from 0.
            if of(metrics).iter().any(|own| own.load(Relaxed) > 0) {
                for (value, own) in values.iter().zip(of(metrics)) {
                    count(&mut family, &[("api", api), (label, value)], own)?;
                }
            }
        }
        Ok(())
    };
    let help = "Retries that were wanted, by Api and what became of them.";
    encode("keygate_gateway_retries", help, "outcome", &RetryOutcome::NAMES, |of| &of.retries)?;
    let help = "Runs of sendRequest, by Api and outcome.";
    let names = &CallOutOutcome::NAMES;
    encode("keygate_gateway_call_outs", help, "outcome", names, |of| &of.call_outs)?;
    let help = "Calls that met a cache policy, by Api and result.";
    let names = &CacheResult::NAMES;
    encode("keygate_gateway_cache_calls", help, "result", names, |of| &of.cache_results)?;

    let is_used =
        |of: &ApiMetrics| of.cache_bytes.load(Relaxed) > 0 || of.cache_evictions.load(Relaxed) > 0;
    let caching = || apis.iter().filter(|(_, metrics)| is_used(metrics));
    let help = "Memory that the cache's entries take, by Api.";
    let mut family = out.encode_descriptor("keygate_gateway_cache_bytes", help, None, Gauge)?;
    for (api, metrics) in caching() {
        let bytes = metrics.cache_bytes.load(Relaxed) as u64;
        family.encode_family(&[("api", *api)])?.encode_gauge(&bytes)?;
    }
    let help = "Entries that left the cache before their time for lack of room, by Api.";
    let mut family =
        out.encode_descriptor("keygate_gateway_cache_evictions", help, None, Counter)?;
    caching().try_for_each(|(api, own)| count(&mut family, &[("api", api)], &own.cache_evictions))
}

fn encode_tokens(out: &mut DescriptorEncoder, apis: &[(&str, &ApiMetrics)]) -> fmt::Result {
    let help =
        "Tokens that calls have used, by Api, model and kind. The input includes the cached ones.";
    let mut family = out.encode_descriptor("keygate_gateway_tokens", help, None, Counter)?;
    for (api, metrics) in apis {
        for (model, counts) in metrics.tokens.by_model().clone() {
            for (estimated, counts) in ["false", "true"].into_iter().zip(counts) {
                for (kind, own) in TokenMetrics::KINDS.into_iter().zip(counts) {
                    let labels = [
                        ("api", *api),
                        ("model", &model),
                        ("kind", kind),
                        ("estimated", estimated),
                    ];
                    count(&mut family, &labels, &own.into())?;
                }
            }
        }
    }
    Ok(())
}

fn encode_backends(
    out: &mut DescriptorEncoder,
    all: &[([(&str, &str); 2], &BackendMetrics)],
) -> fmt::Result {
    let help = "Attempts of pools, retries, breakers and call-outs, by Api, backend and outcome.";
    let mut family =
        out.encode_descriptor("keygate_gateway_backend_attempts", help, None, Counter)?;
    for ([api, backend], own) in all {
        if own.attempts.iter().any(|attempts| attempts.load(Relaxed) > 0) {
            for (outcome, attempts) in ["ok", "failed"].into_iter().zip(&own.attempts) {
                count(&mut family, &[*api, *backend, ("outcome", outcome)], attempts)?;
            }
        }
    }
    let breakers = || all.iter().filter(|(_, own)| own.has_breaker);
    let help = "1 from when a circuit breaker opens until a call succeeds, by Api and backend.";
    let mut family = out.encode_descriptor("keygate_gateway_breaker_open", help, None, Gauge)?;
    for (labels, own) in breakers() {
        family.encode_family(labels)?.encode_gauge(&u64::from(own.is_open.load(Relaxed)))?;
    }
    let help = "Times that a circuit breaker has opened, or stayed open after a trial.";
    let mut family = out.encode_descriptor("keygate_gateway_breaker_trips", help, None, Counter)?;
    breakers().try_for_each(|(labels, own)| count(&mut family, labels, &own.trips))
}

impl Exporter {
    fn encode_keys(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let help = "Calls with an admitted key, by subscription and key slot.";
        let mut family =
            out.encode_descriptor("keygate_gateway_subscription_calls", help, None, Counter)?;
        for (name, counts) in self.0.key_counts() {
            let name = name.as_ref().map_or("other", Name::as_str);
            for slot in KeySlot::BOTH {
                let labels = [("subscription", name), ("slot", slot.as_str())];
                count(&mut family, &labels, &counts[slot.index()].into())?;
            }
        }
        Ok(())
    }

    fn encode_state(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let (metrics, now) = (&self.0, Instant::now());
        let number = |value: &AtomicU64| value.load(Relaxed) as f64;
        let connections =
            metrics.max_connections as usize - metrics.connection_slots.available_permits();
        let redis_up = (
            "redis_up",
            "1 while Redis counts calls with no error.",
            f64::from(metrics.redis.is_up.load(Relaxed)),
        );
        let gauges = [
            ("snapshot_revision", "The revision that is enforced.", number(&metrics.revision)),
            (
                "snapshot_subscriptions",
                "Subscriptions in the snapshot.",
                number(&metrics.subscriptions),
            ),
            (
                "snapshot_unreadable_entries",
                "Entries that this gateway cannot read, and so has closed.",
                number(&metrics.unreadable_entries),
            ),
            (
                "snapshot_age_seconds",
                "Time since the snapshot was loaded.",
                metrics.age(now).as_secs_f64(),
            ),
            (
                "snapshot_staleness_seconds",
                "Time since the snapshot was known to be the latest.",
                metrics.staleness(now).as_secs_f64(),
            ),
            ("connections", "Open client connections.", connections as f64),
            (
                "traffic_memory_bytes",
                "Memory that connections and calls have reserved.",
                metrics.memory.used() as f64,
            ),
            (
                "traffic_memory_limit_bytes",
                "The most memory that connections and calls may reserve.",
                metrics.memory.size() as f64,
            ),
            (
                "cache_limit_bytes",
                "The most memory that the cache's entries may take.",
                metrics.cache_limit.load(Relaxed) as f64,
            ),
        ];
        for (name, help, value) in gauges.into_iter().chain(metrics.uses_redis.then_some(redis_up))
        {
            out.encode_descriptor(&format!("keygate_gateway_{name}"), help, None, Gauge)?
                .encode_gauge(&value)?;
        }
        for (name, help, value) in [
            (
                "snapshot_failures",
                "Attempts to load a snapshot that failed.",
                &metrics.load_failures,
            ),
            ("redis_failures", "Limited calls that Redis did not count.", &metrics.redis.failures),
            (
                "redis_data_losses",
                "Times that Redis was found to have lost data.",
                &metrics.redis.data_losses,
            ),
            (
                "access_log_dropped",
                "Lines that the log's reader was too slow for.",
                &metrics.dropped_log_lines,
            ),
            ("spans_dropped", "Spans that the collector did not get.", &metrics.dropped_spans),
            (
                "usage_dropped",
                "Calls whose usage Redis or the events' receiver will never get.",
                &metrics.dropped_usage,
            ),
            (
                "usage_event_failures",
                "Batches of usage events that were not accepted.",
                &metrics.usage_event_failures,
            ),
        ] {
            let name = format!("keygate_gateway_{name}");
            let mut counter = out.encode_descriptor(&name, help, None, Counter)?;
            counter.encode_counter::<NoLabelSet, _, u64>(&value.load(Relaxed), None)?;
        }
        Ok(())
    }
}
