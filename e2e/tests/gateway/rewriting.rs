//! `rewriteUri`, `setMethod`, `setBackend`, `rewriteBackendPaths`, and templates with a query.

use keygate_e2e::{Backend, Connection};

use crate::{inbound, open, start};

fn operation(name: &str, template: &str, policies: &str) -> String {
    format!("{{name: {name}, method: '*', urlTemplate: '{template}', {}}}", inbound(policies))
}

#[test]
fn a_rewrite_stays_under_the_service_url_and_values_stay_values() {
    let rewrite = |(name, template, fields): (&str, &str, &str)| {
        operation(name, template, &format!("{{rewriteUri: {{{fields}}}}}"))
    };
    let operations = [
        ("a", "/o/{id}", "template: '/v2/{id}?view=short'"),
        ("b", "/only/{id}", "template: 'x?id={id}', copyUnmatchedParams: false"),
        ("c", "/s?city={city}", "template: '/cities/{city}/all'"),
        ("d", "/f/{*rest}", "template: '/files/{rest}'"),
        ("e", "/t/{x},{y}.png", "template: '/{y}/{x}'"),
        (
            "f",
            "/e/{id}",
            r#"expression: "'/u/' + request.params.id + '/' + header('h') + '?q=' + header('h')""#,
        ),
        ("g", "/old/*", r#"expression: "request.path.replace('/a/old', '/new')""#),
        ("h", "/bare", "template: ''"),
        ("i", "/star/*", "template: '/all/*?a'"),
        ("j", "/var/{id}", "expression: vars.path"),
        ("k", "/first", r#"expression: "header('h') + '/x?from=' + request.path""#),
        ("l", "/whole", r#"expression: "header('h')""#),
        ("m", "/case?city={city}", r#"expression: "'/' + query('city')""#),
    ];
    let spec = format!(
        "serviceUrl: 'http://$BACKEND/base', operations: [{}]",
        operations.map(rewrite).join(", ")
    );
    let variable = inbound(
        r#"{when: "operation == 'j'", setVariable: {name: path, expression: "'/u/' + request.params.id + '/p'"}}"#,
    );
    let (dev, backend) = start(&[open("a", &format!("{spec}, {variable}"))], "");
    for (sent, expected) in [
        ("/o/42?b=%20&VIEW=long&a", "/v2/42?view=short&b=%20&a"),
        ("/o/a%2Fb%3Fc=1;x", "/v2/a%2Fb%3Fc=1?view=short"),
        ("/only/a&b=c+d?e=f", "/x?id=a%26b%3Dc%2Bd"),
        ("/s?page=2&CITY=S%C3%A3o+Paulo", "/cities/S%C3%A3o%20Paulo/all?page=2"),
        ("/s?city=a/b%23", "/cities/a%2Fb%23/all"),
        ("/s?city=..", "400"),
        ("/s?city=..%2Fx", "400"),
        ("/s?city=%252e%252e", "400"),
        ("/s?city=", "400"),
        ("/s", "404"),
        ("/f/a/b%2Fc/", "/files/a/b%2Fc/"),
        ("/t/Aa,Bb.PNG", "/Bb/Aa"),
        ("/e/a%2Fb", "/u/a%2Fb/x%2Fy%3Fz&w?q=x%2Fy%3Fz%26w"),
        ("/old/a%20b/c?d", "/new/a%20b/c?d"),
        ("/bare?a", "?a"),
        ("/star/b/c", "/all/b/c?a"),
        ("/var/a%2Fb%3Fc=1", "/u/a%2Fb%3Fc=1/p"),
        ("/first", "/x%2Fy%3Fz&w/x?from=%2Fa%2Ffirst"),
        ("/whole", "/x/y?z&w"),
        ("/case?CITY=Oslo", "/Oslo"),
    ] {
        let status = dev.get(&format!("/a{sent}"), &["H: x/y?z&w"]).status;
        let got = backend
            .take()
            .pop()
            .map_or(status.to_string(), |seen| seen.target.strip_prefix("/base").unwrap().into());
        assert_eq!(got, expected, "{sent}");
    }
}

#[test]
fn query_fields_choose_an_operation_and_no_spelling_of_them_skips_its_policies() {
    let says = |(name, template): (&str, &str)| {
        operation(name, template, "{returnResponse: {bodyExpression: operation}}")
    };
    let all = [
        ("plain", "/x"),
        ("any", "/x?do={do}"),
        ("read", "/x?do=read"),
        ("delete", "/x?do=delete"),
        ("both", "/x?do=read&all"),
    ];
    let (dev, _) = start(&[open("a", &format!("operations: [{}]", all.map(says).join(", ")))], "");
    for (query, expected) in [
        ("", "plain"),
        ("?other=1", "plain"),
        ("?do", "any"),
        ("?do=read", "read"),
        ("?all=1&do=read", "both"),
        ("?%44o=DE%4Cete", "delete"),
        ("?do=other&do=delete", "delete"),
        ("?do=read&do=delete", "not valid"),
    ] {
        let body = dev.get(&format!("/a/x{query}"), &[]).body;
        assert!(body.contains(expected), "{query}: {body}");
    }
    let gets = [all[2], all[3]].map(says).join(", ").replace("'*'", "GET");
    let (dev, _) =
        start(&[open("a", &format!("operations: [{gets}, {}]", says(("rest", "/*"))))], "");
    assert_eq!(
        Connection::open(dev.address).call("HEAD", "/a/x?do=read&do=delete", &[], "").status,
        400
    );
}

#[test]
fn a_changed_method_leaves_the_clients_response_well_framed() {
    let to = |method: &str| {
        open(&method.to_lowercase(), &inbound(&format!("{{setMethod: {{method: {method}}}}}")))
    };
    let (dev, backend) = start(&["HEAD", "GET", "POST"].map(to), "");
    let mut connection = Connection::open(dev.address);
    for (method, path, body) in
        [("GET", "/head", ""), ("HEAD", "/get", ""), ("GET", "/post", "backend")]
    {
        let response = connection.call(method, path, &[], "");
        assert_eq!(
            (response.status, &*response.body, backend.only().method),
            (200, body, path[1..].to_uppercase())
        );
    }
}

#[test]
fn a_named_backend_has_its_own_host_path_and_protocol_and_its_paths_are_mapped_back() {
    let other = Backend::default();
    let spec = format!(
        "backends: [{{name: other, serviceUrl: 'http://{}/v2', protocol: Http2}}], serviceUrl: 'http://$BACKEND/v1',
         operations: [{{name: o, method: GET, urlTemplate: '/*', policies: {{outbound: [{{rewriteBackendPaths: {{}}}}]}}}}],
         policies: {{inbound: [{{when: \"query('to') == 'other'\", setBackend: {{name: other}}}}], outbound: [{{rewriteBackendPaths: {{}}}}]}}",
        other.address
    );
    let (dev, own) = start(&[open("v1", &format!("path: v1/a, {spec}"))], "");
    for (to, backend, base, version) in [
        ("own", &own, "v1", http::Version::HTTP_11),
        ("other", &other, "v2", http::Version::HTTP_2),
    ] {
        let wanted = [
            format!("want-header-location: /{base}/next"),
            format!("want-header-content-location: http://{}/{base}/this", backend.address),
            format!("want-header-set-cookie: id=1; Path=/{base}"),
        ];
        let response = dev.get(&format!("/v1/a/x?to={to}"), &wanted.each_ref().map(String::as_str));
        let seen = backend.only();
        assert_eq!(
            (&seen.target, seen.version, seen.header("x-keygate-api")),
            (&format!("/{base}/x?to={to}"), version, Some("default/v1"))
        );
        assert_eq!(
            ["location", "content-location", "set-cookie"]
                .map(|name| response.header(name).unwrap()),
            ["/v1/a/next", "http://gateway.test/v1/a/this", "id=1; Path=/v1/a"]
        );
    }
}
