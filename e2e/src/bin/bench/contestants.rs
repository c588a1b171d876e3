//! Each proxy, set up for the same work: look a key up, name its subscription to the backend, add
//! the forwarding headers, and keep connections alive both ways.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::Arc;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use keygate_e2e::{
    Authority, ControlPlane, Process, Redis, Run, free_address, get, keygate, tool, until,
};
use keygate_snapshot::current::{Entry, Ledger};
use keygate_snapshot::request::CREDENTIALS_SECRET;
use keygate_snapshot::{
    CONFIG_KEY, CONFIG_MAP, KeyDigest, Name, Scope, ShardId, State, SubscriptionEntry,
};
use serde_json::{Value, json};

/// Subscription `n` has the keys `2n` and `2n + 1`, which open Api `n % apis`.
pub(crate) fn key(number: usize) -> String {
    ShardId::of(&number.to_string()).to_string()
}

#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub subscriptions: usize,
    pub apis: usize,
    pub workers: usize,
    pub http2_backend: bool,
    pub policies: Policies,
}

impl Setup {
    pub(crate) const USUAL: Self = Self {
        subscriptions: 10_000,
        apis: 1,
        workers: 1,
        http2_backend: false,
        policies: Policies::None,
    };

    pub(crate) fn has(&self, policies: Policies) -> bool {
        self.policies == policies || self.policies == Policies::All
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Policies {
    None,
    /// Three conditions, a computed header, a rewrite and a credential.
    Computed,
    /// An RS256 token.
    Token,
    /// A rate limit and a quota, in Redis.
    SharedLimits,
    Log,
    /// Every call after the first is a hit.
    Cache,
    /// Two members with breakers, and `retry`.
    Pool,
    /// A condition on one field of the request's JSON.
    Guard,
    /// One text is replaced in the response.
    Replace,
    /// Envoy traces every call.
    Traces,
    /// The token, the limits and the log.
    All,
}

pub(crate) struct Contestant {
    pub process: Process,
    pub setup: Setup,
    pub http: SocketAddr,
    pub https: SocketAddr,
    /// For HTTP/2 with no TLS.
    pub http2: SocketAddr,
    /// Its CPU time counts as the contestant's.
    pub redis: Option<Redis>,
    /// The token that each call carries.
    pub token: Option<String>,
}

pub(crate) struct Arena {
    pub plane: ControlPlane,
    /// It has signed the contestants' certificate. In PEM.
    pub authority: String,
    token: String,
    pub backend: SocketAddr,
    pub http2_backend: SocketAddr,
    _backend: Process,
}

pub(crate) fn pinned(cores: &str, command: &Command) -> Command {
    let mut pinned = tool("taskset");
    pinned.args(["-c", cores]).arg(command.get_program()).args(command.get_args());
    pinned.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    pinned
}

pub(crate) fn to_second_core(process: u32) {
    // taskset fails if a thread ends while it goes through them.
    let words = format!("-a -c -p 1 {process}");
    until("all its threads have moved", || tool("taskset").words(&words).run().code == 0);
}

pub(crate) fn redis() -> Redis {
    let redis = Redis::default();
    to_second_core(redis.process.id());
    redis
}

impl Arena {
    /// The API server only hands keygate its configuration. It shares the second core.
    pub(crate) fn start() -> Self {
        let (plane, authority) = (ControlPlane::bare(), Authority::default());
        let (backend, http2_backend) = (free_address(), free_address());
        let (certificate, key) = authority.issue("127.0.0.1");
        std::fs::write(plane.path("tls.pem"), certificate + &key).unwrap();
        std::fs::write(
            plane.path("large"),
            format!("{:1010}Acme Internal ", "Some words. ".repeat(84)).repeat(64),
        )
        .unwrap();
        let token = issue_token(&plane);
        let servers = format!(
            "open_file_cache max=8; sendfile on; server {{ listen {backend}; listen {http2_backend} http2;
              location / {{ return 200 '{}'; }} location = /large {{ root .; }} location = /keys {{ root .; }} }}",
            "x".repeat(256)
        );
        let _backend = nginx(&plane, "backend", "1", &servers, backend);
        Self { _backend, plane, authority: authority.pem(), token, backend, http2_backend }
    }

    /// Moves this program and its servers to the second core.
    pub(crate) fn clear_first_core(&self) {
        self.plane.process_ids().into_iter().chain([std::process::id()]).for_each(to_second_core);
    }

    pub(crate) fn backend_of(&self, setup: Setup) -> SocketAddr {
        if setup.http2_backend { self.http2_backend } else { self.backend }
    }

    pub(crate) fn contestant(
        &self,
        setup: Setup,
        start: impl FnOnce(SocketAddr, SocketAddr) -> Process,
    ) -> Contestant {
        let (http, https) = (free_address(), free_address());
        let mut process = start(http, https);
        let header = format!("Ocp-Apim-Subscription-Key: {}", key(0));
        let bearer = format!("Authorization: Bearer {}", self.token);
        process.until("it admits a call", || {
            TcpStream::connect(http).is_ok()
                && get(http, "/api-0/small", &[&header, &bearer]).status == 200
        });
        let token = setup.has(Policies::Token).then(|| self.token.clone());
        Contestant { process, setup, http, https, http2: http, redis: None, token }
    }

    pub(crate) fn keygate(&self, setup: Setup) -> Contestant {
        self.build_of_keygate(setup, keygate())
    }

    pub(crate) fn build_of_keygate(&self, setup: Setup, program: Command) -> Contestant {
        if !setup.has(Policies::SharedLimits) {
            return self.keygate_with(setup, program, "");
        }
        let redis = redis();
        let url = redis.url();
        let flags = format!("--redis-url={url} --redis-fallback=refuse --redis-timeout-ms=20000");
        Contestant { redis: Some(redis), ..self.keygate_with(setup, program, &flags) }
    }

    pub(crate) fn keygate_with(
        &self,
        setup: Setup,
        mut gateway: Command,
        flags: &str,
    ) -> Contestant {
        let namespace = format!("n{:x}", rand::random::<u32>());
        self.plane
            .call("POST", "/api/v1/namespaces", json!({"metadata": {"name": namespace}}))
            .unwrap();
        let ledger = Ledger::resume(1, self.entries(setup));
        let names = ledger.entries().flat_map(Entry::stored_names);
        let values: Value = names.map(|name| (name, key(0))).collect();
        let secret = json!({"metadata": {"name": CREDENTIALS_SECRET}, "stringData": values});
        self.plane
            .call("POST", &format!("/api/v1/namespaces/{namespace}/secrets"), secret)
            .unwrap();
        let publication = ledger.publication();
        let shards =
            publication.shards.iter().map(|id| (id.config_map(), ledger.shard(*id).unwrap()));
        for (name, text) in shards.chain([(CONFIG_MAP.into(), publication.root)]) {
            let map = json!({"metadata": {"name": name}, "data": {CONFIG_KEY: text}});
            self.plane
                .call("POST", &format!("/api/v1/namespaces/{namespace}/configmaps"), map)
                .unwrap();
        }
        self.contestant(setup, |http, https| {
            gateway.words(&format!(
                "gateway --namespace {namespace} --listen {http} --admin-listen 127.0.0.1:0 --workers {} --access-log {}
                 --tls-listen {https} --tls-cert tls.pem --tls-key tls.pem {flags}",
                setup.workers,
                if setup.has(Policies::Log) { "on" } else { "off" },
            ));
            let mut gateway = pinned(if setup.workers == 1 { "0" } else { "0,1" }, &gateway);
            gateway.current_dir(self.plane.path("")).env("KUBECONFIG", self.plane.path("kubeconfig"));
            Process::start(&mut gateway, &self.plane.path(&format!("{namespace}.log")))
        })
    }

    fn entries(&self, setup: Setup) -> Vec<Entry> {
        let rate = json!({"rateLimit": {"calls": 1_000_000, "renewalPeriod": "60s"}});
        let quota = json!({"quota": {"calls": 1_000_000, "renewalPeriod": "30d"}});
        let token = json!({"validateJwt": {"jwksUrl": format!("http://{}/keys", self.backend), "audiences": ["shop"]}});
        let policies = [
            (Policies::Token, token),
            (Policies::SharedLimits, rate),
            (Policies::SharedLimits, quota),
        ];
        let policies: Value = policies
            .into_iter()
            .filter(|(kind, _)| setup.has(*kind))
            .map(|(_, policy)| policy)
            .collect();
        let catalog = (0..setup.apis).flat_map(|n| {
            let (api, url) = (format!("shop/api-{n}"), format!("http://{}", self.backend_of(setup)));
            let mut entry = match setup.policies {
                Policies::Computed => computed(),
                Policies::Cache => json!({"policies": {"inbound": [{"cache": {"duration": "1h", "by": "Api"}}]}}),
                Policies::Pool => pool(&url),
                Policies::Guard => json!({"policies": {"inbound": [{"when": "request.json.?model.orValue('') == 'large'", "returnResponse": {"status": 403}}]}}),
                Policies::Replace => json!({"policies": {"outbound": [{"replaceInBody": {"from": "Acme Internal", "to": "Acme"}}]}}),
                _ => json!({}),
            };
            if setup.http2_backend {
                entry["backend"] = json!({"protocol": "Http2"});
            }
            let plain = json!({"name": api, "path": format!("api-{n}"), "serviceUrl": url, "timeout": "300s", "subscriptionRequired": true});
            entry.as_object_mut().unwrap().extend(plain.as_object().cloned().unwrap());
            [
                json!({"api": entry}),
                json!({"product": {"name": format!("shop/product-{n}"), "apis": [api], "policies": {"inbound": policies}}}),
            ]
        });
        let subscriptions = (0..setup.subscriptions).map(|n| SubscriptionEntry {
            name: Name::new("team", &format!("subscription-{n}")),
            scope: Scope::Product(Name::new("shop", &format!("product-{}", n % setup.apis))),
            state: State::Active,
            keys: [2 * n, 2 * n + 1].map(|number| Some(KeyDigest::of(key(number).as_bytes()))),
            start: 1_800_000_000,
            expires_at: None,
            owner: "".into(),
            keeps_place: false,
        });
        catalog
            .map(|entry| serde_json::from_value(entry).unwrap())
            .chain(subscriptions.map(Arc::new).map(Entry::Subscription))
            .collect()
    }
}

/// Leaves the key in the folder, as PEM for HAProxy and as a key set for keygate.
fn issue_token(plane: &ControlPlane) -> String {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let key = EncodingKey::from_rsa_pem(pair.serialize_pem().as_bytes()).unwrap();
    let published = json!({"keys": [Jwk::from_encoding_key(&key, Algorithm::RS256).unwrap()]});
    std::fs::write(plane.path("keys"), published.to_string()).unwrap();
    std::fs::write(plane.path("public.pem"), pair.public_key_pem()).unwrap();
    let claims = json!({"iss": "https://login.test", "aud": "shop", "sub": "a-user", "exp": 4_000_000_000_u64, "scope": "read write"});
    jsonwebtoken::encode(&Header::new(Algorithm::RS256), &claims, &key).unwrap()
}

fn pool(url: &str) -> Value {
    let member =
        |name| json!({"name": name, "serviceUrl": url, "circuitBreaker": {"onStatus": [503]}});
    let either = json!({"name": "either", "pool": [{"name": "a"}, {"name": "b"}], "retry": {"onStatus": [503]}});
    json!({
        "backends": [member("a"), member("b"), either],
        "policies": {"inbound": [{"setBackend": {"name": "either"}}]},
    })
}

fn computed() -> Value {
    let rewrite = json!({"inbound": [{"rewriteUri": {"template": "/{id}?view=short"}}]});
    json!({
        "backend": {"credentials": {"headers": [{"name": "Authorization", "prefix": "Bearer ", "secretName": "login", "key": "token"}]}},
        "secrets": {"login": "1"},
        "operations": [{"name": "get", "method": "GET", "urlTemplate": "/{id}", "policies": rewrite}],
        "policies": {"inbound": [
            {"when": "header('X-Canary') == '1'", "setHeader": {"name": "X-Track", "values": ["canary"]}},
            {"when": "request.method != 'GET' && subscription != 'team/writer'", "returnResponse": {"status": 403}},
            {"when": "product.startsWith('shop/')", "setHeader": {"name": "X-Caller", "expression": "subscription + '@' + operation"}},
        ]},
    })
}

pub(crate) fn nginx(
    plane: &ControlPlane,
    name: &str,
    core: &str,
    servers: &str,
    address: SocketAddr,
) -> Process {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temp;"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid {name}.pid; error_log stderr; events {{ worker_connections 900; }}
        http {{ access_log off; default_type application/json; keepalive_requests 1000000000; {temporary} {servers} }}"
    );
    std::fs::write(plane.path(&format!("{name}.conf")), config).unwrap();
    let mut nginx = pinned(
        core,
        tool("nginx").words(&format!("-e stderr -c {name}.conf -p")).arg(plane.path("")),
    );
    let mut process = Process::start(&mut nginx, &plane.path(&format!("{name}.log")));
    process.until("nginx listens", || TcpStream::connect(address).is_ok());
    process
}
