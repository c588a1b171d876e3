//! What the gateway shows a backend. The operator's part is in `cluster/credentials.rs`.

use keygate_e2e::manifest::{api, credential, known_subscription, product};
use keygate_e2e::{
    Authority, Backend, Connection, Dev, Nginx, Run, free_address, get, keygate, tool, until,
};
use serde_json::json;

use crate::{KEY, inbound, open, start, text};

fn oauth2(name: &str, url: &str) -> String {
    open(
        name,
        &format!("backend: {{credentials: {{oauth2: {{tokenUrl: '{url}', secretName: client}}}}}}"),
    )
}

fn client() -> String {
    credential("client", json!({"clientId": "id", "clientSecret": "client-secret"}))
}

#[test]
fn credentials_go_on_last_in_place_of_the_clients_and_to_their_own_backend_alone() {
    let other = Backend::default();
    let spec = format!(
        r#"serviceUrl: 'http://$BACKEND', backend: {{credentials: {{
             headers: [{{name: X-Key, prefix: 'k ', secretName: login, key: token}}],
             query: [{{name: code, secretName: login, key: token}}], basic: {{secretName: login}}}}}},
           backends: [{{name: other, serviceUrl: 'http://{}'}}],
           policies: {{
             inbound: [{{setHeader: {{name: X-Key, values: [policy]}}}}, {{when: "query('to') != ''", setBackend: {{name: other}}}}],
             outbound: [{{setHeader: {{name: Saw, expression: "header('X-Key') + query('code') + responseHeader('Location')"}}}}]}}"#,
        other.address
    );
    let reroute = inbound("{setHeader: {name: Host, values: [tenant.test]}}");
    let (dev, backend) = start(
        &[
            api("a", &spec),
            credential(
                "login",
                json!({"token": "\u{feff}se+cret/value=\r\n", "username": "ann", "password": "p:w\n"}),
            ),
            product("p", &format!("apis: [{{name: a}}], {reroute}")),
            known_subscription("s", "product p", ""),
        ],
        "--access-log on",
    );
    let code = "code=se%2Bcret%2Fvalue%3D";
    let response = dev.get(
        "/a?CODE=mine&b=1&code=mine",
        &[
            KEY,
            "X_Key: mine",
            "Authorization: mine",
            "Connection: x-key",
            &format!("want-header-location: /next?{code}&b=1#f"),
            &format!("want-header-content-location: /login?next={}", code.replace('%', "%25")),
            &format!("want-header-link: </?{code}>; rel=next"),
        ],
    );
    let (seen, host) = (backend.only(), backend.address.to_string());
    assert_eq!(seen.target, format!("/?b=1&{code}"));
    assert_eq!(
        ["x-key", "x_key", "authorization", "host"].map(|name| seen.header(name)),
        [Some("k se+cret/value="), None, Some("Basic YW5uOnA6dw=="), Some(&host)]
    );
    assert_eq!(
        ["location", "content-location", "link", "saw"]
            .map(|name| response.header(name).unwrap_or_default()),
        ["/next?b=1#f", "", "", "policymine/next?b=1#f"]
    );

    dev.get("/a?to=other", &[KEY]);
    let seen = other.only();
    assert_eq!(
        (&*seen.target, seen.header("x-key"), seen.header("authorization")),
        ("/?to=other", Some("policy"), None)
    );
    assert_eq!(seen.header("host").unwrap(), other.address.to_string());

    let trace = |target| Connection::open(dev.address).call("TRACE", target, &[KEY], "").status;
    assert_eq!((trace("/a/traced"), backend.take().len(), trace("/a?to=other")), (405, 0, 200));
    assert_eq!(dev.logged("/a/traced")["reason"], "trace_refused");
    let state = std::fs::read_to_string(dev.path("state/state.json")).unwrap();
    assert!(!(dev.process.log() + &state).contains("cret/value"));
}

#[test]
fn no_connection_or_session_is_shared_between_client_certificates() {
    let authority = Authority::default();
    let nginx = Nginx::with_mutual_tls(&authority);
    let with = |name: &str, credentials: &str| {
        let trust = json!(authority.pem());
        open(
            name,
            &format!(
                "serviceUrl: 'https://{}', backend: {{caBundle: {trust}, credentials: {{{credentials}}}}}",
                nginx.address
            ),
        )
    };
    let (dev, _) = start(
        &[
            with("a", "clientCertificate: {secretName: a}"),
            with("b", "clientCertificate: {secretName: b}"),
            with("none", ""),
            credential("a", authority.client("a")),
            credential("b", authority.client("b")),
        ],
        "--workers 1",
    );
    for _ in 0..3 {
        assert!(
            dev.get("/a", &[]).body.starts_with("CN=a\n")
                && dev.get("/b", &[]).body.starts_with("CN=b\n")
        );
        assert!(dev.get("/none", &[]).body.contains("No required SSL certificate"));
    }
}

#[test]
fn a_certificate_with_no_extensions_works_and_an_expired_one_is_named() {
    let (folder, authority) = (tempfile::tempdir().unwrap(), Authority::default());
    let backend = Backend::start(Some(authority.issue("127.0.0.1")));
    let openssl = |words: &str| tool("openssl").current_dir(&folder).words(words).run().ok();
    openssl("req -new -newkey rsa:2048 -nodes -subj /CN=old -keyout key -out request");
    let key = std::fs::read_to_string(folder.path().join("key")).unwrap();
    let manifests = [("old", 1), ("expired", -1)].map(|(name, days)| {
        let certificate = openssl(&format!("x509 -req -in request -key key -days {days}"));
        let login = format!(
            "caBundle: {}, credentials: {{clientCertificate: {{secretName: {name}}}}}",
            json!(authority.pem())
        );
        open(name, &format!("serviceUrl: 'https://{}', backend: {{{login}}}", backend.address))
            + &credential(name, json!({"tls.crt": certificate, "tls.key": key}))
    });
    let (dev, _) = start(&manifests, "--access-log on");
    assert_eq!([dev.get("/old", &[]).status, dev.get("/expired", &[]).status], [200, 502]);
    assert_eq!(
        dev.logged("/expired")["error"],
        "TLS failed: the Api's client certificate has expired"
    );
}

#[test]
fn a_token_is_fetched_once_for_all_callers_and_renewed_before_it_ends() {
    let endpoint = Backend::default();
    let issue = |path, token, seconds| {
        endpoint.serve(path, json!({"access_token": token, "expires_in": seconds}))
    };
    issue("/long", "long", "3600");
    issue("/short", "first", "3");
    let url = |path| format!("http://{}{path}", endpoint.address);
    let (dev, backend) = start(
        &[oauth2("long", &url("/long")), oauth2("short", &url("/short")), client()],
        "--workers 4",
    );
    let address = dev.address;
    let callers: Vec<_> =
        (0..16).map(|_| std::thread::spawn(move || get(address, "/long", &[]).status)).collect();
    assert!(callers.into_iter().all(|caller| caller.join().unwrap() == 200));
    assert!(backend.take().iter().all(|seen| seen.header("authorization") == Some("Bearer long")));
    let asked = endpoint.only();
    assert_eq!(
        (&*asked.body, asked.header("authorization")),
        ("grant_type=client_credentials", Some("Basic aWQ6Y2xpZW50LXNlY3JldA=="))
    );

    let shown = || {
        assert_eq!(dev.get("/short", &[]).status, 200);
        backend.only().headers["authorization"].clone()
    };
    assert_eq!(shown(), "Bearer first");
    issue("/short", "second", "3600");
    until("the token is renewed", || shown() == "Bearer second");
}

#[test]
fn a_token_endpoint_that_is_down_slow_or_wrong_gives_502_for_its_api_alone() {
    let endpoint = Backend::default();
    endpoint.serve("/good", json!({"access_token": "t", "token_type": "bearer"}));
    endpoint.serve("/split", json!({"access_token": "t\r\nEvil: 1"}));
    endpoint.serve("/kind", json!({"access_token": "t", "token_type": "mac"}));
    endpoint.serve("/empty", json!({"error": "client-secret"}));
    let paths = ["good", "split", "kind", "empty", "text", "hang", "flood"];
    let mut manifests =
        paths.map(|path| oauth2(path, &format!("http://{}/{path}", endpoint.address))).to_vec();
    let port = endpoint.address.port();
    manifests.extend([
        oauth2("down", &format!("http://{}/", free_address())),
        oauth2("denied", &format!("http://127.0.0.2:{port}/good")),
        client(),
    ]);
    let (dev, backend) = start(&manifests, "--access-log on --extra-deny-range 127.0.0.2/32");
    for path in paths[1..].iter().chain(&["down", "denied"]).map(|name| format!("/{name}")) {
        let expected = json!({"statusCode": 502, "message": "The gateway could not get a token for the backend"});
        assert_eq!(
            (dev.get(&path, &[]).json(), &dev.logged(&path)["reason"]),
            (expected, &json!("backend_token"))
        );
        assert_eq!(
            (backend.take().len(), dev.get("/good", &[]).status, backend.take().len()),
            (0, 200, 1)
        );
    }
    assert!(
        dev.process.log().contains("in a denied range")
            && !dev.process.log().contains("client-secret")
    );
    endpoint.serve("/text", json!({"access_token": "t"}));
    until("it has recovered", || dev.get("/text", &[]).status == 200);
}

#[test]
fn an_endpoint_that_wants_the_secret_in_the_form_gets_it_there() {
    let tokens = Backend::default();
    tokens.serve("/", json!({"access_token": "t"}));
    let picky = inbound("{when: \"header('Authorization') != ''\", returnResponse: {status: 401}}");
    let (endpoint, _) =
        start(&[open("token", &format!("serviceUrl: 'http://{}', {picky}", tokens.address))], "");
    let (dev, _backend) =
        start(&[oauth2("a", &format!("http://{}/token", endpoint.address)), client()], "");
    assert_eq!(dev.get("/a", &[]).status, 200);
    assert_eq!(
        tokens.only().body,
        "grant_type=client_credentials&client_id=id&client_secret=client-secret"
    );
}

#[test]
fn any_bearer_token_is_taken_any_plain_error_is_logged_and_parameters_are_sent() {
    let tokens = Backend::default();
    tokens.serve("/", json!({"access_token": "t", "token_type": "BearerToken"}));
    let errors = ["access_denied", "invalid_resource", "client-secret", "secret"];
    let refuse = |error| {
        format!(
            r#"{{when: 'query("e") == "{error}"', returnResponse: {{status: 400, body: '{{"error": "{error}"}}'}}}}"#
        )
    };
    let (endpoint, _) = start(&[open("token", &inbound(&errors.map(refuse).join(", ")))], "");
    let refused = errors.map(|error| {
        oauth2(&error.replace('_', "-"), &format!("http://{}/token?e={error}", endpoint.address))
    });
    let apigee = oauth2("a", &format!("http://{}", tokens.address)).replace(
        "secretName",
        "scopes: [x], parameters: {audience: 'https://a/b c', resource: r}, secretName",
    );
    let (dev, backend) = start(&[refused.concat(), apigee, client()], "");
    assert_eq!(
        (dev.get("/a", &[]).status, backend.only().header("authorization")),
        (200, Some("Bearer t"))
    );
    assert_eq!(
        tokens.only().body,
        "grant_type=client_credentials&scope=x&audience=https%3A%2F%2Fa%2Fb%20c&resource=r"
    );
    for (error, logged) in errors.iter().zip([
        "access_denied",
        "invalid_resource",
        "with no known error",
        "with no known error",
    ]) {
        let path = format!("/{}", error.replace('_', "-"));
        assert_eq!(dev.get(&path, &[]).status, 502);
        assert!(dev.logged(&path)["error"].as_str().unwrap().ends_with(logged));
    }
}

#[test]
fn dev_takes_a_service_accounts_token_from_a_file() {
    let (tokens, backend) = (Backend::default(), Backend::default());
    tokens.serve("/", json!({"access_token": "t"}));
    let federated =
        "federated: {serviceAccountName: caller, clientId: app, audience: api://exchange}";
    let manifests = oauth2("a", &format!("http://{}", tokens.address))
        .replace("secretName: client", federated)
        + "---\n{apiVersion: v1, kind: ServiceAccount, metadata: {name: caller, labels: {keygate.dev/credential: 'true'}}}";
    let manifests = text(&backend, &[manifests]);
    let check = |flags| keygate().words(&format!("check - {flags}")).feed(&manifests);
    assert!(check("").out.contains("federated.audience: api://exchange is not allowed"));
    let allowed = "--federated-audience api://exchange";
    assert!(!check(allowed).ok().contains("federated"));
    let without = Dev::start(&manifests, allowed);
    assert_eq!(without.get("/a", &[]).status, 503);
    until("it says why", || without.process.log().contains("--federated-token-file"));

    let dev = Dev::start_with(
        &manifests,
        &[("token", "a.b.c\n")],
        &format!("{allowed} --federated-token-file token"),
    );
    assert_eq!(dev.get("/a", &[]).status, 200);
    assert!(tokens.only().body.ends_with("jwt-bearer&client_id=app&client_assertion=a.b.c"));
}

#[test]
fn insecure_skip_verify_accepts_any_certificate_for_its_own_backend_alone() {
    let backend = Backend::start(Some(Authority::default().issue("other.test")));
    let with = |name, skips| {
        open(
            name,
            &format!(
                "serviceUrl: 'https://{}', backend: {{insecureSkipVerify: {skips}}}",
                backend.address
            ),
        )
    };
    let (dev, _) = start(&[with("skips", true), with("checks", false)], "--workers 1");
    assert_eq!(["/skips", "/checks"].map(|path| dev.get(path, &[]).status), [200, 502]);
}
