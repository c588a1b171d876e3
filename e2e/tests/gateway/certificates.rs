//! Client certificates, made by openssl and presented by curl.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::LazyLock;

use keygate_e2e::{
    Asker, Backend, Dev, OtherProxy, Run, checkout, free_address, keygate, tool, until,
};
use serde_json::json;
use tempfile::TempDir;

use crate::{inbound, open, text};

static FILES: LazyLock<TempDir> = LazyLock::new(|| {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    tool("bash").arg(checkout("e2e/tests/gateway/certificates.sh")).current_dir(&folder).run().ok();
    folder
});

fn read(name: &str) -> String {
    std::fs::read_to_string(FILES.path().join(name)).unwrap()
}

fn in_files(program: &str, words: &str) -> Command {
    let mut command = tool(program);
    command.current_dir(FILES.path()).words(words);
    command
}

/// An Api that trusts these files' certificates, and tells its backend who calls.
fn trusting(name: &str, files: &[&str], identities: &str) -> String {
    let bundle = json!(String::from_iter(files.iter().map(|file| read(&format!("{file}.crt")))));
    let validate = format!(
        "{{validateClientCertificate: {{caBundle: {bundle}, identities: [{identities}]}}}}"
    );
    open(
        name,
        &inbound(&format!(
            "{validate}, {{setHeader: {{name: X-Tenant, expression: clientCertificate}}}}"
        )),
    )
}

fn start(manifests: &[String], flags: &str) -> (Dev, Backend, SocketAddr) {
    let (backend, address) = (Backend::default(), free_address());
    let files = [("tls.crt", &*read("server.crt")), ("tls.key", &read("server.key"))];
    let flags = format!("--tls-listen {address} --tls-cert tls.crt --tls-key tls.key {flags}");
    (Dev::start_with(&text(&backend, manifests), &files, &flags), backend, address)
}

/// The status of a call with the certificate `name`, or with none if that is empty.
fn curl(address: SocketAddr, target: &str, name: &str, more: &str) -> String {
    let own =
        if name.is_empty() { String::new() } else { format!("--cert {name}.crt --key {name}.key") };
    let words = format!(
        "-sS -o /dev/null -w %{{http_code}} --cacert ca.crt {own} {more} https://{address}{target}"
    );
    in_files("curl", &words).run().ok()
}

#[test]
fn only_a_current_client_certificate_from_the_bundle_is_admitted() {
    let manifests =
        [trusting("a", &["ca", "pinned", "self-signed", "old-ca"], ""), open("plain", "")];
    let (dev, backend, address) = start(&manifests, "--tls-client-certificates");
    for (number, version) in
        ["--http1.1 --tls-max 1.2", "--http2 --tlsv1.3"].into_iter().enumerate()
    {
        for (name, reason) in [
            ("good", ""),
            ("rsa", ""),
            ("bare", ""),
            ("chained", ""),
            ("pinned", ""),
            ("self-signed", ""),
            ("", "certificate_missing"),
            ("expired", "certificate_expired"),
            ("early", "certificate_expired"),
            ("server", "certificate_usage"),
            ("encrypts", "certificate_usage"),
            ("middle", "certificate_usage"),
            ("foreign", "certificate_untrusted"),
            ("foreign-bare", "certificate_untrusted"),
            ("unchained", "certificate_untrusted"),
            ("by-good", "certificate_untrusted"),
            ("by-pinned", "certificate_untrusted"),
            ("by-old-ca", "certificate_untrusted"),
        ] {
            let (target, status) =
                (format!("/a/{number}/{name}"), if reason.is_empty() { "200" } else { "403" });
            assert_eq!(curl(address, &target, name, version), status, "{name} {version}");
            assert_eq!(dev.logged(&target)["reason"].as_str().unwrap_or(""), reason, "{name}");
            assert_eq!(backend.take().len(), usize::from(reason.is_empty()));
            assert_eq!(curl(address, "/plain", name, version), "200");
            backend.take();
        }
    }
    assert_eq!(dev.get("/a", &[]).json()["message"], "Client certificate missing.");
    let (_dev, _, silent) = start(&manifests, "");
    assert_eq!(curl(silent, "/a", "good", ""), "403");
}

#[test]
fn an_identity_has_to_match_in_all_that_it_names_and_expressions_read_the_fields() {
    let field = |words: &str| {
        let printed = in_files("openssl", &format!("x509 -in good.crt -noout {words}")).run().ok();
        printed.trim().split_once('=').unwrap().1.to_owned()
    };
    let digest = field("-fingerprint -sha256");
    let cases = [
        ("{commonName: good}".into(), "200"),
        ("{commonName: Good}".into(), "403"),
        ("{dnsName: GOOD.example.test, uri: 'spiffe://example.test/good'}".into(), "200"),
        ("{dnsName: '*.example.test'}".into(), "403"),
        ("{commonName: good, uri: 'spiffe://example.test/other'}".into(), "403"),
        (format!("{{commonName: other}}, {{sha256: '{digest}'}}"), "200"),
        (format!("{{sha256: '{}'}}", "a".repeat(64)), "403"),
    ];
    let apis =
        cases.iter().enumerate().map(|(at, (own, _))| trusting(&format!("a{at}"), &["ca"], own));
    let (dev, backend, address) = start(&Vec::from_iter(apis), "--tls-client-certificates");
    for (at, (identities, status)) in cases.iter().enumerate() {
        assert_eq!(curl(address, &format!("/a{at}"), "good", ""), *status, "{identities}");
    }
    assert_eq!(curl(address, "/a0/two", "two-names", ""), "403");
    assert_eq!(dev.logged("/a0/two")["reason"], "certificate_identity");
    let told: serde_json::Value =
        serde_json::from_str(&backend.take()[0].headers["x-tenant"]).unwrap();
    let expected = json!({
        "commonName": "good", "subject": "CN=good,O=Example", "issuer": "CN=ca,O=Example",
        "dnsNames": ["good.example.test"], "uris": ["spiffe://example.test/good"],
        "sha256": digest.replace(':', "").to_lowercase(), "serialNumber": field("-serial").to_lowercase(),
        "notBefore": "2020-01-01T00:00:00Z", "notAfter": "2099-01-01T00:00:00Z",
    });
    assert_eq!(told, expected);

    for (certificate, said) in
        [("--cert good.crt", "admitted"), ("--cert expired.crt", "(certificate_expired)")]
    {
        let mut explain = keygate();
        explain.current_dir(FILES.path()).words(&format!("explain GET /a0 {certificate} -f"));
        let printed = explain.arg(dev.path("manifests.yaml")).run().out;
        assert!(printed.lines().next().unwrap().ends_with(said), "{printed}");
    }
}

#[test]
fn a_resumed_session_and_an_open_connection_are_judged_by_the_bundle_of_the_moment() {
    let (dev, backend, address) = start(&[trusting("a", &["ca"], "")], "--tls-client-certificates");
    let request = "GET /a HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";
    let call = |words: &str| {
        let words = format!("s_client -connect {address} -CAfile ca.crt -ign_eof {words}");
        let printed = in_files("openssl", &words).feed(request).out;
        let status = printed.split_once("HTTP/1.1 ").unwrap_or_else(|| panic!("{printed}")).1;
        (printed.contains("\nReused, "), status[..3].to_owned())
    };
    let saved =
        |version: &str, name: &str| dev.path(&format!("{name}{version}")).display().to_string();
    let own = "-cert good.crt -key good.key";
    for version in ["-tls1_2", "-tls1_3"] {
        for (name, certificate, status) in [("first", own, "200"), ("none", "", "403")] {
            let file = saved(version, name);
            assert_eq!(
                call(&format!("{version} {certificate} -sess_out {file}")),
                (false, status.into())
            );
            assert_eq!(call(&format!("{version} -sess_in {file}")), (true, status.into()));
        }
        call(&format!("{version} {own} -sess_out {}", saved(version, "second")));
    }

    let mut open = in_files("openssl", &format!("s_client -connect {address} -quiet {own}"));
    let piped = std::process::Stdio::piped;
    let log = std::fs::File::create(dev.path("open.log")).unwrap();
    let mut open = open.stdin(piped()).stdout(log).stderr(piped()).spawn().unwrap();
    let mut call_on_it = |status: &str| {
        use std::io::Write;
        open.stdin.as_ref().unwrap().write_all(b"GET /a HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
        until(status, || std::fs::read_to_string(dev.path("open.log")).unwrap().contains(status));
        assert!(open.try_wait().unwrap().is_none());
    };
    call_on_it("HTTP/1.1 200");
    dev.edit(&text(&backend, &[trusting("a", &["other-ca"], "")]));
    call_on_it("HTTP/1.1 403");
    open.kill().and_then(|()| open.wait()).unwrap();
    for version in ["-tls1_2", "-tls1_3"] {
        let file = saved(version, "second");
        assert_eq!(call(&format!("{version} -sess_in {file}")), (true, "403".into()));
    }
    assert_eq!(curl(address, "/a", "foreign", ""), "200");
}

#[test]
fn only_a_trusted_proxy_can_report_a_certificate_and_only_if_the_gateway_is_told_so() {
    let item = |name: &str| {
        let pem = read(&format!("{name}.crt"));
        format!(":{}:", String::from_iter(pem.lines().skip(1).take_while(|l| !l.starts_with('-'))))
    };
    let [good, expired, unchained] =
        ["good", "expired", "unchained"].map(|own| format!("Client-Cert: {}", item(own)));
    let chain = format!("Client-Cert-Chain: {}, {}", item("middle"), item("ca"));
    let manifests = [trusting("a", &["ca"], ""), open("plain", "")];
    let flags = "--tls-client-certificates --client-cert-header --trusted-proxy 127.0.0.1";
    let (dev, _backend, address) = start(&manifests, flags);
    for (lines, status) in [
        (&[&*good][..], 200),
        (&[&unchained, &chain], 200),
        (&[&unchained], 403),
        (&[&expired], 403),
        (&[&good, &good], 403),
        (&["Client-Cert: :AAAA:"], 403),
        (&[&good.replace("Client-Cert", "Client_Cert")], 403),
    ] {
        assert_eq!(dev.get("/a", lines).status, status, "{lines:?}");
    }
    assert_eq!(
        curl(address, "/a", "good", ""),
        "403",
        "a proxy's own certificate is not its caller's"
    );

    for (flags, passes) in [
        ("", [true, true]),
        ("--tls-client-certificates", [false, false]),
        ("--tls-client-certificates --trusted-proxy 127.0.0.1", [true, false]),
        ("--client-cert-header --trusted-proxy 10.0.0.0/8", [false, false]),
    ] {
        let (dev, backend, _) = start(&manifests, flags);
        assert_eq!(dev.get("/a", &[&good]).status, 403, "{flags}");
        dev.get("/plain", &[&good, "Client_Cert_Chain: a"]);
        let seen = backend.only();
        assert_eq!(
            ["client-cert", "client_cert_chain"].map(|own| seen.header(own).is_some()),
            passes,
            "{flags}"
        );
    }
}

#[test]
fn envoy_reports_its_clients_certificate() {
    let (authz, address) = (free_address(), free_address());
    let (_dev, backend, _) =
        start(&[trusting("a", &["ca"], "{commonName: good}")], &format!("--authz-listen {authz}"));
    let config = Asker::EnvoyGrpc.config("default/a", [address, authz, backend.address]);
    let mut config: serde_json::Value = serde_saphyr::from_str(&config).unwrap();
    let inline = |name| json!({"inline_string": read(name)});
    config["static_resources"]["listeners"][0]["filter_chains"][0]["transport_socket"] = json!({
        "name": "tls",
        "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext",
            "common_tls_context": {
                "tls_certificates": [{"certificate_chain": inline("server.crt"), "private_key": inline("server.key")}],
                "validation_context": {"trusted_ca": inline("ca.crt"), "trust_chain_verification": "ACCEPT_UNTRUSTED"},
            },
        },
    });
    let _envoy = OtherProxy::with_config(Asker::EnvoyGrpc, address, &config.to_string());
    let statuses = ["good", "rsa", "foreign", ""].map(|name| curl(address, "/a", name, ""));
    assert_eq!(statuses, ["200", "403", "403", "403"]);
    assert!(backend.only().headers["x-tenant"].contains("spiffe://example.test/good"));
}

#[test]
fn a_bundle_or_an_identity_that_cannot_work_is_refused_with_its_remedy() {
    let good = read("ca.crt");
    for (bundle, identities, said) in [
        (format!("\u{feff}{}", good.replace('\n', "\r\n")), "", ""),
        (format!("subject=CN = ca\n{good}\n\n"), "", ""),
        ("LS0tLS1CRUdJTg==".into(), "", "caBundle: give certificates as PEM text"),
        (good.clone() + &read("ca.key"), "", "caBundle: remove the private key"),
        (
            good.clone() + &good.replacen("MII", "AAA", 1),
            "",
            "caBundle: certificate 2 cannot be read",
        ),
        (good.clone(), "{}", "identities[0]: give at least 1 of commonName"),
        (good.clone(), "{sha256: abc}", "identities[0].sha256"),
    ] {
        let policy = format!(
            "{{validateClientCertificate: {{caBundle: {}, identities: [{identities}]}}}}",
            json!(bundle)
        );
        let checked =
            keygate().words("check -").feed(open("a", &inbound(&policy)).replace("$BACKEND", "a"));
        assert!(
            (checked.code == 0) == said.is_empty() && checked.out.contains(said),
            "{checked:?}"
        );
    }
    let unset = inbound("{setHeader: {name: A, expression: clientCertificate.commonName}}");
    let checked = keygate().words("check -").feed(open("a", &unset).replace("$BACKEND", "a"));
    assert!(checked.out.contains("add a validateClientCertificate"), "{checked:?}");
}
