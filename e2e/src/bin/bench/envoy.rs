//! Envoy, set up for what it can do of keygate's work. With no service beside it, it can keep one
//! rate limit in its own memory, and no quota.

use std::net::SocketAddr;
use std::process::Command;

use keygate_e2e::{Process, Run};
use serde_json::{Value, json};

use crate::contestants::{Arena, Contestant, Policies, Setup, key, pinned};

fn typed(name: &str, mut config: Value) -> Value {
    config["@type"] = json!(format!("type.googleapis.com/envoy.extensions.{name}"));
    json!({"name": name, "typed_config": config})
}

fn address(at: SocketAddr) -> Value {
    json!({"socket_address": {"address": "127.0.0.1", "port_value": at.port()}})
}

impl Arena {
    pub(crate) fn envoy(&self, setup: Setup) -> Contestant {
        let (manager, pem) = (self.manager(setup), json!({"filename": self.plane.path("tls.pem")}));
        let tls = typed(
            "transport_sockets.tls.v3.DownstreamTlsContext",
            json!({"common_tls_context": {"alpn_protocols": ["h2"], "tls_certificates": [{"certificate_chain": pem, "private_key": pem}]}}),
        );
        self.contestant(setup, |http, https| {
            let endpoints = json!([{"lb_endpoints": [{"endpoint": {"address": address(self.backend)}}]}]);
            // By default Envoy sends a request for every five spans.
            let batches = json!({"tracing.opentelemetry.min_flush_spans": 512});
            let runtime = json!({"layers": [{"name": "own", "static_layer": batches}]});
            let config = json!({"stats_config": {"stats_matcher": {"reject_all": true}}, "layered_runtime": runtime, "static_resources": {
                "listeners": [
                    {"address": address(http), "filter_chains": [{"filters": [manager]}]},
                    {"address": address(https), "filter_chains": [{"filters": [manager], "transport_socket": tls}]},
                ],
                "clusters": [{"name": "backend", "load_assignment": {"cluster_name": "backend", "endpoints": endpoints}}],
            }});
            std::fs::write(self.plane.path("envoy.json"), config.to_string()).unwrap();
            let mut envoy = Command::new(std::env::var_os("ENVOY").expect("ENVOY names Envoy's program; `make bench` sets it"));
            envoy.words("--concurrency 1 --disable-hot-restart -l error -c").arg(self.plane.path("envoy.json"));
            Process::start(&mut pinned("0", &envoy), &self.plane.path("envoy.log"))
        })
    }

    fn manager(&self, setup: Setup) -> Value {
        let added = [("x-keygate-api", "shop/api-0"), ("x-keygate-product", "shop/product-0")];
        let line = json!({
            "time": "%START_TIME%", "client": "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%", "method": "%REQ(:METHOD)%",
            "host": "%REQ(:AUTHORITY)%", "path": "%PATH(NQ)%", "revision": 1, "api": "shop/api-0",
            "subscription": "%REQ(x-keygate-subscription)%", "keySlot": "primary", "product": "shop/product-0",
            "status": "%RESPONSE_CODE%", "outcome": "admitted", "bytes": "%BYTES_SENT%", "durationMs": "%DURATION%",
        });
        let log = json!({"path": self.plane.path("envoy-access.log"), "log_format": {"json_format": line}});
        let log =
            setup.has(Policies::Log).then(|| typed("access_loggers.file.v3.FileAccessLog", log));
        let collector =
            json!({"uri": "http://backend/v1/traces", "cluster": "backend", "timeout": "10s"});
        let mut tracer =
            typed("", json!({"service_name": "envoy", "http_service": {"http_uri": collector}}));
        tracer["name"] = json!("envoy.tracers.opentelemetry");
        tracer["typed_config"]["@type"] =
            json!("type.googleapis.com/envoy.config.trace.v3.OpenTelemetryConfig");
        typed(
            "filters.network.http_connection_manager.v3.HttpConnectionManager",
            json!({
                "stat_prefix": "gateway", "use_remote_address": true, "generate_request_id": false,
                "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [{
                    "match": {"prefix": "/api-0/"},
                    "route": {"cluster": "backend", "prefix_rewrite": "/", "host_rewrite_literal": "backend", "append_x_forwarded_host": true},
                    "request_headers_to_add": added.map(|(key, value)| json!({"header": {"key": key, "value": value}})),
                }]}]},
                "http_filters": self.filters(setup),
                "tracing": (setup.policies == Policies::Traces).then(|| json!({"provider": tracer, "spawn_upstream_span": true})),
                "access_log": Vec::from_iter(log),
            }),
        )
    }

    fn filters(&self, setup: Setup) -> Vec<Value> {
        let credentials = (0..2 * setup.subscriptions)
            .map(|n| json!({"key": key(n), "client": format!("team/subscription-{}", n / 2)}));
        let keys = json!({
            "credentials": credentials.collect::<Vec<_>>(), "forwarding": {"header": "x-keygate-subscription"},
            "key_sources": [{"header": "ocp-apim-subscription-key"}, {"query": "subscription-key"}],
        });
        let token = json!({
            "providers": {"login": {"audiences": ["shop"], "local_jwks": {"filename": self.plane.path("keys")}, "forward": true, "jwt_cache_config": {}}},
            "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "login"}}],
        });
        let always = json!({"default_value": {"numerator": 100}});
        let rate = json!({
            "stat_prefix": "rate", "filter_enabled": always, "filter_enforced": always,
            "token_bucket": {"max_tokens": 1_000_000, "tokens_per_fill": 1_000_000, "fill_interval": "1s"},
        });
        let router = json!({"dynamic_stats": false, "suppress_envoy_headers": true});
        let filters = [
            (true, "api_key_auth.v3.ApiKeyAuth", keys),
            (setup.has(Policies::Token), "jwt_authn.v3.JwtAuthentication", token),
            (setup.has(Policies::SharedLimits), "local_ratelimit.v3.LocalRateLimit", rate),
            (true, "router.v3.Router", router),
        ];
        let wanted = filters.into_iter().filter(|(is_wanted, ..)| *is_wanted);
        wanted.map(|(_, name, config)| typed(&format!("filters.http.{name}"), config)).collect()
    }
}
