//! Backend entities, retries, call-outs and the cache, on real backends.

use keygate_e2e::{Authority, Backend, Dev, Nginx};
use serde_json::json;

use crate::{Export, header, inbound, key};

const IS_BUSY: &str = "@(context.Response != null && (context.Response.StatusCode == 429 || context.Response.StatusCode >= 500 && !context.Response.StatusReason.Contains(\"Backend pool\")))";

fn retrying(before: &str, condition: &str, inside: &str) -> String {
    let retry = format!(
        r#"<retry condition="{condition}" count="2" interval="0" first-fast-retry="true">{inside}</retry>"#
    );
    format!("<policies><inbound>{before}</inbound><backend>{retry}</backend></policies>")
}

fn send_to(id: &str) -> String {
    format!(r#"<set-backend-service backend-id="{id}" />"#)
}

#[test]
fn a_backend_entity_applies_to_its_address_though_no_policy_names_it() {
    let (export, secure) =
        (Export::new(), Backend::start(Some(Authority::default().issue("other.test"))));
    let with_key =
        |url: &str, key: &str| json!({"url": url, "credentials": {"header": {"X-Key": [key]}}});
    let unchecked = json!({"validateCertificateChain": false, "validateCertificateName": false});
    let at = |path: &str| json!({"serviceUrl": format!("http://$BACKEND{path}")});
    export
        .resource("backends/usual", with_key("HTTP://$BACKEND/v1/", "first"))
        .resource("backends/twin1", with_key("http://$BACKEND/twins", "one"))
        .resource("backends/twin2", with_key("http://$BACKEND/twins", "other"))
        .resource(
            "backends/secure",
            json!({"url": format!("https://{}", secure.address), "tls": unchecked}),
        )
        .api("a", "")
        .api_with(
            "moved",
            at("/v2"),
            &inbound(r#"<set-backend-service base-url="http://$BACKEND/v1" />"#),
        )
        .api_with("below", at("/v1/below"), &inbound(""))
        .api_with("twins", at("/twins"), &inbound(""))
        .api("secure", &send_to("secure"));
    let served = export.serve_with("");
    for (path, key) in [("/a", Some("first")), ("/moved", Some("first")), ("/below", None)] {
        assert_eq!(served.sent(path, &[]).header("x-key"), key, "{path}");
    }
    assert!(served.export.read("README.md").contains("only a part of this one's"));
    assert_eq!(["/twins", "/secure"].map(|path| served.dev.get(path, &[]).status), [501, 200]);
}

#[test]
fn a_retry_goes_where_azures_went_and_a_pools_breaker_opens() {
    let (export, busy) =
        (Export::new(), Nginx::start("listen $ADDRESS; location / { return 429; }", &[]));
    let condition =
        json!({"count": 2, "interval": "PT5M", "statusCodeRanges": [{"min": 429, "max": 429}]});
    let breaker = json!({"rules": [{"name": "a", "failureCondition": condition, "tripDuration": "PT1H", "acceptRetryAfter": true}]});
    let members = json!([{"id": "/backends/east", "priority": 1}, {"id": "/backends/west", "priority": 2, "weight": 5}]);
    let forward = r#"<forward-request buffer-request-body="true" />"#;
    let by_status = format!(
        r#"<choose><when condition="{IS_BUSY}">{}</when></choose>{forward}"#,
        send_to("west") + r#"<set-header name="Api-Key"><value>of-the-west</value></set-header>"#
    );
    let by_count = format!(
        r#"<set-variable name="n" value="@(context.Variables.GetValueOrDefault<int>("n", 0) + 1)" />{}{forward}"#,
        send_to(r#"@((int)context.Variables["n"] < 2 ? "east" : "west")"#)
    );
    let secret = r#"<set-header name="Api-Key"><value>opensesame</value></set-header>"#;
    export
        .resource(
            "backends/east",
            json!({"url": format!("http://{}", busy.address), "circuitBreaker": breaker}),
        )
        .resource("backends/west", json!({"url": "http://$BACKEND/west"}))
        .resource("backends/both", json!({"type": "Pool", "pool": {"services": members}}))
        .api_with("pool", json!({"serviceUrl": null}), &inbound(&(send_to("both") + secret)))
        .api_with("retried", json!({}), &retrying(&send_to("both"), IS_BUSY, forward))
        .api_with("status", json!({}), &retrying(&send_to("east"), IS_BUSY, &by_status))
        .api_with(
            "count",
            json!({}),
            &retrying(
                secret,
                "@(new[] {429, 503}.Contains(context.Response.StatusCode))",
                &by_count,
            ),
        )
        .api_with("same", json!({}), &retrying("", IS_BUSY, forward))
        .api_with(
            "header",
            json!({}),
            &retrying("", r#"@(context.Response.Headers.ContainsKey("Again"))"#, forward),
        );
    let served = export.serve_with("");
    assert_eq!([(); 2].map(|()| served.local_response("/pool", &[]).status), [429, 429]);
    for (path, key) in [
        ("/pool", Some("opensesame")),
        ("/retried", None),
        ("/status", Some("of-the-west")),
        ("/count", Some("opensesame")),
    ] {
        let seen = served.sent(path, &[]);
        assert_eq!((&*seen.target, seen.header("api-key")), ("/west", key), "{path}");
    }
    for (status, attempts) in [(503, 3), (404, 1)] {
        assert_eq!(served.dev.get("/same", &[&format!("want-status: {status}")]).status, status);
        assert_eq!(served.export.backend.take().len(), attempts);
    }
    assert_eq!(served.local_response("/header", &[]).status, 501);
}

#[test]
fn a_managed_identity_signs_in_with_a_service_accounts_token() {
    let (export, entra) = (Export::new(), Backend::default());
    entra.serve("/contoso/oauth2/v2.0/token", json!({"access_token": "from-entra"}));
    let identity = r#"<authentication-managed-identity resource="https://ai.test" client-id="named" output-token-variable-name="token" />"#;
    let with = |name: &str| {
        format!(
            r#"{identity}<set-header name="{name}"><value>@("Bearer " + (string)context.Variables["token"])</value></set-header>"#
        )
    };
    export
        .resource("backends/ai", json!({"url": "http://$BACKEND/ai", "credentials": {"managedIdentity": {"resource": "https://ai.test"}}}))
        .api("entity", &send_to("ai"))
        .api("variable", &with("Authorization"))
        .api("elsewhere", &with("X-Token"));
    export.keygate("import azure export --output out --tenant-id contoso --client-id usual").ok();
    assert_eq!(
        ["apis/entity", "apis/variable", "apis/elsewhere"].map(|own| export.standing(own)),
        ["complete", "complete", "closed"]
    );
    assert!(
        export.read("README.md").contains("`system:serviceaccount:default:azure-identity-named`")
    );
    let files = [
        "apis/entity",
        "apis/variable",
        "accounts/azure-identity",
        "accounts/azure-identity-named",
    ];
    let manifests = files.map(|name| export.read(&format!("{name}.yaml"))).join("---\n");
    let manifests = manifests
        .replace("https://login.microsoftonline.com", &format!("http://{}", entra.address));
    let flags = "--federated-audience api://AzureADTokenExchange --federated-token-file token";
    let dev = Dev::start_with(&manifests, &[("token", "a.b.c")], flags);
    for (path, client) in [("/entity", "usual"), ("/variable", "named")] {
        assert_eq!(dev.get(path, &[]).status, 200);
        assert_eq!(export.backend.only().header("authorization"), Some("Bearer from-entra"));
        let form = entra.only().body;
        assert!(
            form.contains("ai.test%2F.default") && form.contains(&format!("client_id={client}&")),
            "{form}"
        );
    }
}

#[test]
fn a_call_out_to_a_fixed_host_decides_a_call() {
    let (export, accounts) = (Export::new(), Backend::default());
    accounts.serve("/standing/good", json!({"paid": true, "plan": {"name": "gold"}}));
    accounts.serve("/standing/bad", json!({"paid": false}));
    let ask = |url: &str| {
        format!(
            r#"<send-request mode="new" response-variable-name="account" timeout="5" ignore-error="true">
              <set-url>{url}</set-url><set-method>POST</set-method>
              <set-header name="X-Api-Key"><value>{{{{secret}}}}</value></set-header>
              <set-header name="Content-Type"><value>application/json</value></set-header>
              <set-body>@(new JObject(new JProperty("method", context.Request.Method)).ToString())</set-body>
            </send-request>
            <choose><when condition="@(context.Variables["account"] == null || ((IResponse)context.Variables["account"]).StatusCode != 200
                || !(bool)((IResponse)context.Variables["account"]).Body.As<JObject>(preserveContent: true)["paid"])">
              <return-response><set-status code="402" /></return-response></when></choose>{}"#,
            header(
                "X-Plan",
                r#"@((string)((IResponse)context.Variables["account"]).Body.As<JObject>()["plan"]["name"])"#
            )
        )
    };
    let (host, who) =
        (format!("http://{}", accounts.address), r#"context.Request.Headers["Who"][0]"#);
    let tell = format!(
        "<send-one-way-request><set-url>{host}/told?code={{{{secret}}}}&amp;a=b</set-url><set-method>PUT</set-method></send-one-way-request>"
    );
    export
        .resource("named values/secret", json!({"secret": true, "value": "opensesame"}))
        .api("a", &ask(&format!(r#"@($"{host}/standing/{{{who}}}")"#)))
        .api("tells", &tell)
        .api("relays", &format!(r#"<send-request response-variable-name="r"><set-url>{host}/standing/bad</set-url>{}</send-request>
            <return-response response-variable-name="r" />"#, header("want-status", "402")))
        .api("anywhere", &ask(&format!(r#"@("{host}" + {who})"#)));
    let served = export.serve_with("");
    let seen = served.sent("/a", &["Who: good"]);
    assert_eq!((seen.header("x-plan"), seen.header("x-api-key")), (Some("gold"), None));
    let asked = accounts.only();
    assert_eq!(
        (&*asked.method, &*asked.body, asked.header("x-api-key")),
        ("POST", r#"{"method":"GET"}"#, Some("opensesame"))
    );
    served.sent("/tells", &[]);
    keygate_e2e::until("it is told", || {
        accounts.take().iter().any(|own| own.target == "/told?a=b&code=opensesame")
    });
    assert_eq!(served.local_response("/a", &["Who: bad"]).status, 402);
    let relayed = served.local_response("/relays", &[]);
    assert_eq!((relayed.status, relayed.json()), (402, json!({"paid": false})));
    drop(accounts);
    assert_eq!(
        ["/a", "/anywhere"].map(|path| served.local_response(path, &["Who: good"]).status),
        [402, 501]
    );
}

#[test]
fn a_products_callers_share_cached_responses_unless_they_vary_by_developer() {
    let cached = |by_developer: bool| {
        let lookup = format!(
            r#"<cache-lookup vary-by-developer="{by_developer}" downstream-caching-type="public"><vary-by-header>Accept</vary-by-header></cache-lookup>"#
        );
        format!(
            r#"<policies><inbound>{lookup}</inbound><outbound><cache-store duration="600" /></outbound></policies>"#
        )
    };
    let export = Export::new();
    export.api_with("shared", json!({}), &cached(false)).api_with("own", json!({}), &cached(true));
    export.api_with("unknown", json!({}), &cached(false).replace("Accept", "@(context.Elapsed)"));
    export.product("p", &["shared", "own"], &inbound("")).product("q", &["shared"], &inbound(""));
    export.resource(
        "subscriptions/second",
        json!({"scope": "/products/p", "state": "active", "primaryKey": "key-of-second"}),
    );
    let served = export.serve();
    served.sent("/unknown", &[]);
    served.sent("/unknown", &[]);
    served.sent("/shared", &[&key("p")]);
    let hit = served.local_response("/shared", &[&key("second")]);
    assert_eq!(
        (&*hit.body, &*hit.header("cache-control").unwrap()),
        ("backend", "public, must-revalidate, max-age=600")
    );
    served.sent("/shared", &[&key("p"), "Accept: text/plain"]);
    served.sent("/shared", &[&key("q")]);
    served.sent("/own", &[&key("p")]);
    served.sent("/own", &[&key("second")]);
    assert_eq!(served.local_response("/own", &[&key("p")]).status, 200);
}
