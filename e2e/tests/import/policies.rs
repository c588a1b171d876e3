//! Each policy that has an equivalent does what Azure's documentation says of it.

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use keygate_e2e::manifest::credential;
use keygate_e2e::{Authority, Backend, Dev, Nginx, keygate, until};
use serde_json::{Value, json};

use crate::{Export, inbound, key};

#[test]
fn headers_and_query_parameters_are_overridden_unless_the_policy_says_otherwise() {
    let export = Export::new();
    let set = |kind: &str| {
        format!(
            r#"<{kind} name="a"><value>1</value><value>2</value></{kind}>
            <{kind} name="b" exists-action="skip"><value>ours</value></{kind}>
            <{kind} name="c" exists-action="append"><value>ours</value></{kind}>
            <{kind} name="d" exists-action="delete" />"#
        )
    };
    let outbound =
        r#"<set-header name="X-Status"><value>@(context.Response.StatusCode)</value></set-header>"#;
    let policy = format!(
        "<policies><inbound>{}{}</inbound><outbound>{outbound}</outbound></policies>",
        set("set-header"),
        set("set-query-parameter")
    );
    export.api_with("a", json!({}), &policy);
    let served = export.serve();
    let seen = served.sent("/a?a=x&b=x&c=x&d=x", &["A: x", "B: x", "C: x", "D: x"]);
    assert_eq!(
        ["a", "b", "c", "d"].map(|name| seen.header(name)),
        [Some("1,2"), Some("x"), Some("x, ours"), None]
    );
    assert_eq!(seen.target, "/v1?b=x&c=x&a=1&a=2&c=ours");
    assert_eq!(served.sent("/a", &[]).header("b"), Some("ours"));
    assert_eq!(served.dev.get("/a", &["want-status: 202"]).header("x-status").unwrap(), "202");
}

#[test]
fn a_rewrite_copies_the_query_fields_that_the_template_does_not_match() {
    let export = Export::new();
    let cases = [
        (r#"<rewrite-uri template="/put" />"#, "/v1/put?c=d"),
        (r#"<rewrite-uri template="put" copy-unmatched-params="false" />"#, "/v1/put"),
        (r#"<rewrite-uri template="/put/{B}?x=1&amp;y=2" />"#, "/v1/put/b?x=1&y=2&c=d"),
        (
            r#"<rewrite-uri template="@("/put/" + context.Request.MatchedParameters["b"])" />"#,
            "/v1/put/b?c=d",
        ),
        (
            r#"<set-variable name="v" value="/v3" /><rewrite-uri template="@("/api" + context.Variables["v"])" />"#,
            "/v1/api/v3?c=d",
        ),
    ];
    for (at, (policy, _)) in cases.iter().enumerate() {
        export
            .api(&format!("a{at}"), "")
            .file(
                &format!("apis/a{at}/specification.json"),
                r#"{"openapi": "3.0.1", "paths": {"/get?a={b}": {"get": {"operationId": "get"}}}}"#,
            )
            .file(&format!("apis/a{at}/operations/get/policy.xml"), &inbound(policy));
    }
    export.api("method", "<set-method>post</set-method>");
    let served = export.serve();
    for (at, (policy, target)) in cases.iter().enumerate() {
        assert_eq!(served.sent(&format!("/a{at}/get?a=b&c=d"), &[]).target, *target, "{policy}");
    }
    assert_eq!(served.local_response("/a0/get?c=d", &[]).status, 404);
    assert_eq!(served.sent("/method", &[]).method, "POST");
}

#[test]
fn filters_refuse_with_the_policys_status_and_message() {
    let export = Export::new();
    let check = |case| {
        format!(
            r#"<check-header name="X-Tier" failed-check-httpcode="412" failed-check-error-message="No" ignore-case="{case}"><value>gold</value><value>{{{{tier}}}}</value></check-header>"#
        )
    };
    let range = |action, from, to| {
        format!(
            r#"<ip-filter action="{action}"><address-range from="{from}" to="{to}" /></ip-filter>"#
        )
    };
    export
        .resource("named values/1", json!({"displayName": "tier", "value": "silver"}))
        .api("exact", &check(false))
        .api("any-case", &check(true))
        .api("within", &range("allow", "126.255.255.250", "127.0.0.1"))
        .api("beyond", &range("allow", "127.0.0.2", "127.0.0.9"))
        .api("forbidden", r#"<ip-filter action="forbid"><address>127.0.0.1</address></ip-filter>"#);
    let served = export.serve();
    served.sent("/exact", &["X-Tier: silver"]);
    served.sent("/any-case", &["X-Tier: GOLD"]);
    served.sent("/within", &[]);
    for headers in [&["X-Tier: GOLD"][..], &[]] {
        assert_eq!(
            served.local_response("/exact", headers).json(),
            json!({"statusCode": 412, "message": "No"})
        );
    }
    assert_eq!(
        ["/beyond", "/forbidden"].map(|path| served.local_response(path, &[]).status),
        [403, 403]
    );
}

#[test]
fn limits_go_by_subscription_by_key_and_by_operation() {
    let export = Export::new();
    let within = r#"<rate-limit calls="9" renewal-period="300"><api name="plain" calls="8" renewal-period="300"><operation id="get" calls="1" renewal-period="300" /></api></rate-limit>"#;
    export
        .api("plain", "")
        .api("keyless", r#"<rate-limit calls="1" renewal-period="300" />"#)
        .api("address", r#"<rate-limit-by-key calls="1" renewal-period="300" counter-key="@(context.Request.IpAddress)" />"#)
        .api("tenant", r#"<quota-by-key calls="1" renewal-period="0" counter-key="@(context.Request.Headers.GetValueOrDefault("T"))" />"#)
        .product("rate", &["plain"], &inbound(r#"<rate-limit calls="1" renewal-period="300" /><base />"#))
        .product("quota", &["plain"], &inbound(r#"<base /><quota calls="1" renewal-period="604800" />"#))
        .product("within", &["plain"], &inbound(within));
    let served = export.serve();
    for (path, header, second) in [
        ("/plain", key("rate"), 429),
        ("/plain", key("quota"), 403),
        ("/plain/1", key("within"), 429),
        ("/plain", key("within"), 200),
        ("/keyless", "T: 1".into(), 200),
        ("/address", "T: 1".into(), 429),
        ("/tenant", "T: 1".into(), 403),
        ("/tenant", "T: 2".into(), 403),
    ] {
        assert_eq!(
            [(); 2].map(|()| served.dev.get(path, &[&header]).status),
            [200, second],
            "{path} {header}"
        );
    }
}

#[test]
fn the_gateway_responds_for_itself_where_azure_did() {
    let export = Export::new();
    let whole = r#"<return-response><set-status code="418" reason="Tea" /><set-header name="X-A"><value>b</value></set-header><set-body><a>&amp;</a></set-body></return-response>"#;
    let liquid = r#"<set-variable name="v" value="@(context.Request.Method)" /><return-response><set-body template="liquid">[{{context.Variables.v}}]</set-body></return-response>"#;
    export
        .api("bare", "<return-response />")
        .api("whole", whole)
        .api("liquid", liquid)
        .api("mock", r#"<mock-response status-code="200" content-type="application/json" />"#)
        .api("none", "")
        .file("apis/none/specification.json", r#"{"openapi": "3.0.1", "paths": {}}"#);
    let served = export.serve();
    for (path, status, body) in [
        ("/bare", 200, ""),
        ("/whole", 418, "<a>&amp;</a>"),
        ("/liquid", 200, "[GET]"),
        ("/mock/1", 200, r#"{"id":7}"#),
        ("/mock", 200, ""),
    ] {
        let response = served.local_response(path, &[]);
        assert_eq!((response.status, &*response.body), (status, body), "{path}");
    }
    assert_eq!(served.local_response("/whole", &[]).header("x-a").unwrap(), "b");
    assert_eq!(served.local_response("/none/x", &[]).status, 404);
}

#[test]
fn each_backend_gets_its_own_credentials_and_no_other() {
    let export = Export::new();
    let credentials =
        json!({"header": {"X-Key": ["{{secret}}"]}, "query": {"code": ["from-backend"]}});
    let choose = r#"<choose><when condition="@(context.Request.Headers.ContainsKey("X-Canary"))"><set-backend-service backend-id="Canary" /></when></choose>"#;
    export
        .resource("named values/secret", json!({"secret": true, "value": "opensesame"}))
        .resource("backends/canary", json!({"url": "http://$BACKEND/canary", "credentials": credentials}))
        .api("chosen", choose)
        .api("basic", r#"<authentication-basic username="a" password="{{secret}}" />"#)
        .api("one", "")
        .file("apis/one/operations/get/policy.xml", &inbound(r#"<base /><set-header name="Authorization"><value>Bearer {{secret}}</value></set-header>"#))
        .api("skip", r#"<set-header name="X-Key" exists-action="skip"><value>{{secret}}</value></set-header>"#)
        .api_with("signed", json!({"serviceUrl": "http://$BACKEND/run?sv=1&sig=a%2Fb"}), &inbound(""))
        .api("shared", "")
        .product("gold", &["shared"], &inbound(r#"<base /><set-backend-service base-url="http://$BACKEND/gold" />"#));
    let served = export.serve();
    let canary = served.sent("/chosen/1", &["X-Canary: 1", "X-Key: mine"]);
    assert_eq!(
        (&*canary.target, canary.header("x-key")),
        ("/canary/1?code=from-backend", Some("opensesame"))
    );
    let usual = served.sent("/chosen/1", &[]);
    assert_eq!((&*usual.target, usual.header("x-key")), ("/v1/1", None));
    assert_eq!(served.sent("/basic", &[]).header("authorization"), Some("Basic YTpvcGVuc2VzYW1l"));
    assert_eq!(served.sent("/one/1", &[]).header("authorization"), Some("Bearer opensesame"));
    assert_eq!(served.sent("/one", &[]).header("authorization"), None);
    assert_eq!(served.sent("/skip", &[]).header("x-key"), Some("opensesame"));
    assert_eq!(served.sent("/skip", &["X-Key: mine"]).header("x-key"), Some("mine"));
    assert_eq!(served.sent("/signed/1", &[]).target, "/run/1?sv=1&sig=a%2Fb");
    assert_eq!(served.sent("/shared/1", &[&key("gold")]).target, "/gold/1");
    assert_eq!(served.sent("/shared/1", &[]).target, "/v1/1");
}

#[test]
fn an_origin_of_any_scopes_cors_is_allowed_for_get_and_post() {
    let export = Export::new();
    let cors = |more, origin| {
        format!("<cors {more}><allowed-origins><origin>{origin}</origin></allowed-origins></cors>")
    };
    export
        .file("policy.xml", &inbound(&cors("", "https://wide.test/")))
        .api("both", &cors("", "https://own.test"))
        .api_with(
            "strict",
            json!({}),
            &inbound(&cors(r#"terminate-unmatched-request="true""#, "https://own.test")),
        );
    let served = export.serve();
    for (origin, method, is_allowed) in
        [("wide", "GET", true), ("own", "GET", true), ("other", "GET", false)]
    {
        let headers = [
            format!("Origin: https://{origin}.test"),
            format!("Access-Control-Request-Method: {method}"),
        ];
        let response = served.call("OPTIONS", "/both", &[&headers[0], &headers[1]]);
        assert_eq!(
            response.header("access-control-allow-origin").is_some(),
            is_allowed,
            "{headers:?}"
        );
    }
    assert!(served.export.read("apis/both.yaml").contains("allowedMethods: [GET, POST]"));
    served.sent("/both", &["Origin: https://other.test"]);
    served.sent("/strict", &["Origin: https://own.test"]);
    assert_eq!(served.local_response("/strict", &["Origin: https://wide.test"]).status, 200);
}

#[test]
fn each_origin_has_the_rights_of_the_first_cors_that_lists_it() {
    let cors = |more: &str, origins: &str, method: &str| {
        let origins: String =
            origins.split(' ').map(|origin| format!("<origin>{origin}</origin>")).collect();
        format!(
            "<cors {more}><allowed-origins>{origins}</allowed-origins><allowed-methods><method>{method}</method></allowed-methods></cors>"
        )
    };
    let (credentials, export) = (r#"allow-credentials="true""#, Export::new());
    let paths = json!({"/{id}": {"get": {}}, "/own": {"get": {}, "options": {}}});
    export
        .file("policy.xml", &inbound(&cors(credentials, "https://wide.test", "GET")))
        .api(
            "a",
            &cors(
                "",
                "https://wide.test https://own.test localhost:3000 https://*.own.test",
                "PUT",
            ),
        )
        .file(
            "apis/a/specification.json",
            &json!({"openapi": "3.0.1", "paths": {"/": {"get": {}, "put": {}}}}).to_string(),
        )
        .product(
            "p",
            &["a"],
            &inbound(&format!("<base />{}", cors(credentials, "https://product.test", "GET"))),
        )
        .api_with(
            "port",
            json!({}),
            &inbound(&cors(r#"terminate-unmatched-request="true""#, "https://own.test:443", "GET")),
        )
        .api(
            "echo",
            &cors("", r#"@(context.Request.Headers.GetValueOrDefault("Origin","*"))"#, "GET"),
        )
        .api("options", "")
        .file(
            "apis/options/specification.json",
            &json!({"openapi": "3.0.1", "paths": paths}).to_string(),
        );
    let served = export.serve();
    let preflight = |path, origin: &str, method: &str| {
        let headers = [
            format!("Origin: https://{origin}.test"),
            format!("Access-Control-Request-Method: {method}"),
        ];
        served.call(
            "OPTIONS",
            path,
            &[&headers[0], &headers[1], "want-header-access-control-allow-methods: OWN"],
        )
    };
    for (origin, method, status) in [
        ("wide", "GET", 200),
        ("wide", "PUT", 403),
        ("own", "PUT", 200),
        ("own", "GET", 403),
        ("a.own", "PUT", 403),
    ] {
        assert_eq!(preflight("/a", origin, method).status, status, "{origin} {method}");
    }
    assert_eq!(
        preflight("/options/1", "wide", "GET").header("access-control-allow-methods").unwrap(),
        "GET"
    );
    assert_eq!(preflight("/echo", "any", "GET").status, 200);
    assert!(served.export.backend.take().is_empty());
    assert_eq!(
        preflight("/options/own", "other", "GET").header("access-control-allow-methods").unwrap(),
        "OWN"
    );
    assert_eq!(served.export.backend.only().method, "OPTIONS");
    served.sent("/port", &["Origin: https://own.test"]);
    for (origin, product, rights) in [
        ("wide", "p", [true, true]),
        ("own", "p", [true, false]),
        ("product", "p", [true, true]),
        ("product", "none", [false, false]),
    ] {
        let response =
            served.dev.get("/a", &[&format!("Origin: https://{origin}.test"), &key(product)]);
        let found = ["origin", "credentials"]
            .map(|name| response.header(&format!("access-control-allow-{name}")).is_some());
        assert_eq!(found, rights, "{origin} {product}");
    }
    assert!(
        served.export.read("README.md").contains("No browser sends the origin `localhost:3000`")
    );
}

#[test]
fn a_token_is_validated_and_its_claims_can_be_read() {
    let (export, issuer) = (Export::new(), Backend::default());
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let signer = EncodingKey::from_ec_pem(pair.serialize_pem().as_bytes()).unwrap();
    issuer.serve(
        "/openid",
        json!({"issuer": "us", "jwks_uri": format!("http://{}/keys", issuer.address)}),
    );
    issuer.serve(
        "/keys",
        json!({"keys": [Jwk::from_encoding_key(&signer, Algorithm::ES256).unwrap()]}),
    );
    let bearer = |audience: &str, scope: &str, roles: Value| {
        let claims = json!({"iss": "us", "sub": "7", "aud": audience, "scp": scope, "roles": roles, "exp": jiff::Timestamp::now().as_second() + 600});
        format!(
            "Authorization: Bearer {}",
            jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &signer).unwrap()
        )
    };
    let policy = format!(
        r#"<validate-jwt header-name="Authorization" failed-validation-httpcode="403" output-token-variable-name="jwt">
          <openid-config url="http://{}/openid" /><issuers><issuer>another</issuer></issuers><audiences><audience>shop</audience></audiences>
          <required-claims><claim name="scp" separator=" "><value>read</value><value>write</value></claim></required-claims>
        </validate-jwt>
        <set-header name="X-Roles"><value>@(((Jwt)context.Variables["jwt"]).Claims.GetValueOrDefault("roles", "none"))</value></set-header>
        <set-header name="X-Admin"><value>@(((Jwt)context.Variables["jwt"]).Claims["roles"].Contains("admin"))</value></set-header>
        <set-header name="X-User"><value>@(context.Request.Headers.GetValueOrDefault("Authorization", "").AsJwt()?.Subject)</value></set-header>"#,
        issuer.address
    );
    export.api("a", &policy).api(
        "scheme",
        &policy.replace("<validate-jwt", r#"<validate-jwt require-scheme="Bearer""#),
    );
    let served = export.serve();
    let bare = bearer("shop", "write read", json!([])).replace("Bearer ", "");
    served.sent("/a", &[&bare]);
    assert_eq!(served.local_response("/scheme", &[&bare]).status, 403);
    for (roles, expected) in [
        (json!({"shop": ["admin"]}), [r#"{"shop":["admin"]}"#, "False", "7"]),
        (json!(["a", "admin"]), ["a,admin", "True", "7"]),
        (json!("administrator"), ["administrator", "False", "7"]),
    ] {
        let seen = served.sent("/a", &[&bearer("shop", "write read", roles)]);
        assert_eq!(
            ["x-roles", "x-admin", "x-user"].map(|name| seen.header(name).unwrap()),
            expected
        );
    }
    for header in
        [bearer("other", "write read", json!([])), bearer("shop", "read", json!([])), "A: b".into()]
    {
        assert_eq!(served.local_response("/a", &[&header]).status, 403);
    }
}

#[test]
fn versions_and_soap_actions_are_routed_as_azure_routes_them() {
    let export = Export::new();
    for (scheme, version) in [("Segment", "v1"), ("Query", "v1"), ("Query", "v2"), ("Header", "v1")]
    {
        let own = json!({"path": scheme, "apiVersion": version, "apiVersionSetId": format!("/apiVersionSets/{scheme}"), "serviceUrl": format!("http://$BACKEND/{version}")});
        export
            .resource(&format!("version sets/{scheme}"), json!({"versioningScheme": scheme, "versionQueryName": "v", "versionHeaderName": "V"}))
            .api_with(&format!("{scheme}-{version}"), own, &inbound(&crate::header("X-Version", version)));
    }
    let wsdl = r#"<definitions><binding><operation name="Add"><soap:operation soapAction="urn:add" /></operation></binding></definitions>"#;
    export.file("apis/soap/apiInformation.json", r#"{"properties": {"path": "soap", "type": "soap", "serviceUrl": "http://$BACKEND", "subscriptionRequired": false}}"#).file("apis/soap/specification.wsdl", wsdl);
    let served = export.serve();
    assert_eq!(served.sent("/segment/v1/7", &[]).target, "/v1/7");
    assert_eq!(served.sent("/header/7", &["V: v1"]).target, "/v1/7");
    for version in ["v1", "v2"] {
        let seen = served.sent(&format!("/query/7?v={version}"), &[]);
        assert_eq!(
            (&*seen.target, seen.header("x-version")),
            (&*format!("/{version}/7?v={version}"), Some(version))
        );
    }
    for path in ["/segment/7", "/query/7", "/query/7?v=v3", "/header/7"] {
        assert_eq!(served.local_response(path, &[]).status, 404, "{path}");
    }
    let headers = [
        "SOAPAction: \"urn:add\"",
        "Content-Type: application/soap+xml; action=\"urn:add\"",
        "SOAPAction: \"urn:drop\"",
    ];
    assert_eq!(
        headers.map(|header| served.call("POST", "/soap", &[header]).status),
        [200, 200, 404]
    );
}

#[test]
fn a_backend_gets_the_client_certificate_once_its_secret_is_made() {
    let (export, authority) = (Export::new(), Authority::default());
    let nginx = Nginx::with_mutual_tls(&authority);
    let policy = inbound(r#"<base /><authentication-certificate certificate-id="bank" />"#);
    export.api_with("a", json!({"serviceUrl": format!("https://{}", nginx.address)}), &policy);
    export.import("");
    let manifest = export.read("apis/a.yaml");
    let api: Value = serde_saphyr::from_str(&manifest).unwrap();
    let secret =
        api["spec"]["backend"]["credentials"]["clientCertificate"]["secretName"].as_str().unwrap();
    assert!(export.read("README.md").contains(&format!("| `{secret}` | `tls.key` |")));

    let (mut command, roots) = (keygate(), authority.pem());
    command.env("SSL_CERT_FILE", "roots.pem");
    let dev = Dev::start_as(command, &manifest, &[("roots.pem", &roots)], "");
    assert_eq!(dev.get("/a/1", &[]).status, 503);
    dev.edit(&(manifest + &credential(secret, authority.client("bank"))));
    until("nginx knows the gateway", || dev.get("/a/1", &[]).body.starts_with("CN=bank\n"));
}
