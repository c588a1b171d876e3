//! nginx and HAProxy, set up for the work that keygate does, and the relay that does none.

use std::fmt::Write;
use std::process::Command;

use keygate_e2e::{Process, Run, free_address, tool};

use crate::contestants::{Arena, Contestant, Policies, Setup, key, nginx, pinned};

const REFUSAL: &str = r#"{ "statusCode": 401, "message": "Access denied due to invalid subscription key. Make sure to provide a valid key for an active subscription." }"#;
const CHALLENGE: &str = r#"AzureApiManagementKey realm="http://gateway/api-0",name="Ocp-Apim-Subscription-Key",type="header""#;
/// The fields of keygate's access log.
const LINE: &str = r#"{"time":"$time_iso8601","client":"$remote_addr","method":"$request_method","host":"$http_host","path":"$uri","revision":1,"api":"shop/api-0","subscription":"$subscription","keySlot":"primary","product":"shop/product-0","status":$status,"outcome":"admitted","bytes":$body_bytes_sent,"durationMs":$request_time}"#;
const HAPROXY_TOKEN: &str = "http-request set-var(txn.token) http_auth_bearer
    http-request deny unless { var(txn.token),jwt_verify(RS256,public.pem) -m int 1 }
    http-request deny unless { var(txn.token),jwt_payload_query('$.aud') -m str shop }
    http-request set-var(txn.now) date
    http-request deny if { var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int lt 0 }";

fn nginx_location(subscription: &str) -> String {
    format!(
        "location /api-0/ {{
          if ({subscription} = '') {{ add_header WWW-Authenticate '{CHALLENGE}' always; return 401 '{REFUSAL}'; }}
          proxy_pass http://backend/; proxy_http_version 1.1; proxy_set_header Connection '';
          proxy_buffer_size 128k; proxy_buffers 4 128k;
          proxy_set_header X-Keygate-Api shop/api-0; proxy_set_header X-Keygate-Product shop/product-0;
          proxy_set_header X-Keygate-Subscription {subscription}; proxy_set_header X-Forwarded-For $remote_addr;
          proxy_set_header X-Forwarded-Proto $scheme; proxy_set_header X-Forwarded-Host $http_host;
        }}"
    )
}

impl Arena {
    fn table(setup: Setup, line: impl Fn(String, String) -> String) -> String {
        (0..2 * setup.subscriptions).fold(String::new(), |mut all, number| {
            writeln!(all, "{}", line(key(number), format!("team/subscription-{}", number / 2)))
                .unwrap();
            all
        })
    }

    pub(crate) fn relay(&self) -> Contestant {
        self.contestant(Setup::USUAL, |http, _| {
            let mut relay = Command::new(std::env::current_exe().unwrap());
            relay.words(&format!("relay {http} {}", self.backend));
            Process::start(&mut pinned("0", &relay), &self.plane.path("relay.log"))
        })
    }

    /// In a query it looks up the whole of that, which spares it finding the parameter.
    pub(crate) fn nginx(&self, setup: Setup) -> Contestant {
        let http2 = free_address();
        let contestant = self.contestant(setup, |http, https| {
            let log = if setup.policies == Policies::Log { "access_log access.log json buffer=64k flush=1s;" } else { "" };
            let cache = match setup.policies {
                Policies::Cache => "proxy_cache_path cache keys_zone=all:8m; proxy_cache all; proxy_cache_valid 200 1h;
                    open_file_cache max=64; add_header Cache-Status $upstream_cache_status;",
                Policies::Replace => "sub_filter 'Acme Internal' Acme; sub_filter_once off; sub_filter_types *;",
                _ => "",
            };
            let servers = format!(
                "{cache} map_hash_max_size 262144; map_hash_bucket_size 256;
                map $http_ocp_apim_subscription_key $subscription {{ {} }}
                map $args $by_query {{ {} }}
                log_format json escape=json '{LINE}';
                upstream backend {{ server {}; keepalive 256; keepalive_requests 1000000000; }}
                server {{
                  listen {http}; listen {https} ssl; ssl_certificate tls.pem; ssl_certificate_key tls.pem; ssl_protocols TLSv1.3;
                  {log} {}
                }}
                server {{ listen {http2} http2; {} }}",
                Self::table(setup, |key, name| format!("{key} {name};")),
                Self::table(setup, |key, name| format!("subscription-key={key} {name};")),
                self.backend,
                nginx_location("$subscription"),
                nginx_location("$by_query"),
            );
            nginx(&self.plane, &format!("nginx-{}", http.port()), "0", &servers, http)
        });
        Contestant { http2, ..contestant }
    }

    /// Small responses cost it least with its usual `buffer` of 16 KiB, and large ones with more.
    pub(crate) fn haproxy(&self, setup: Setup, buffer: usize) -> Contestant {
        self.contestant(setup, |http, https| {
            std::fs::write(self.plane.path("keys.map"), Self::table(setup, |key, name| format!("{key} {name}"))).unwrap();
            let token = if setup.policies == Policies::Token { HAPROXY_TOKEN } else { "" };
            let config = format!(
                "global\n nbthread 1\n maxconn 400\n tune.bufsize {buffer}
                defaults\n mode http\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n http-reuse always
                listen gateway\n bind {http}\n bind {https} ssl crt tls.pem
                 http-request deny deny_status 404 unless {{ path_beg /api-0/ }}
                 http-request set-var(txn.subscription) req.hdr(ocp-apim-subscription-key),map_str(keys.map)
                 http-request set-var(txn.subscription) url_param(subscription-key),map_str(keys.map) unless {{ var(txn.subscription) -m found }}
                 http-request return status 401 content-type application/json string '{REFUSAL}' hdr WWW-Authenticate '{CHALLENGE}' unless {{ var(txn.subscription) -m found }}
                 {token}
                 http-request set-path %[path,bytes(6)]
                 http-request set-header X-Keygate-Api shop/api-0\n http-request set-header X-Keygate-Product shop/product-0
                 http-request set-header X-Keygate-Subscription %[var(txn.subscription)]
                 http-request set-header X-Forwarded-For %[src]\n http-request set-header X-Forwarded-Proto http
                 http-request set-header X-Forwarded-Host %[req.hdr(host)]
                 server backend {} {}\n",
                self.backend_of(setup),
                if setup.http2_backend { "proto h2" } else { "" },
            );
            std::fs::write(self.plane.path("haproxy.cfg"), config).unwrap();
            let mut haproxy = pinned("0", tool("haproxy").words("-db -f haproxy.cfg"));
            Process::start(haproxy.current_dir(self.plane.path("")), &self.plane.path("haproxy.log"))
        })
    }
}
