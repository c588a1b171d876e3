//! `when`, computed values and `returnResponse`.

use jsonwebtoken::Algorithm;
use keygate_e2e::manifest::{api, known_subscription, product};
use keygate_e2e::{Backend, Connection, Dev, Run, keygate};
use serde_json::json;

use crate::jwt::Signer;
use crate::{KEY, inbound, open, start, text};

#[test]
fn expressions_see_the_call_as_it_was_routed_and_as_earlier_policies_left_it() {
    let all = "[request.method, request.scheme, request.host, request.path, request.clientIp, request.params.id, \
        api, product, operation, subscription, owner, header('a'), header('Host'), header('none'), query('q'), \
        header('X-Keygate-Api'), vars.scopes, string(size(jwt))].join('|')";
    let policies = format!(
        r#"policies: {{
          inbound: [
            {{setHeader: {{name: A, values: ['2'], existsAction: Append}}}}, {{setMethod: {{method: PUT}}}},
            {{setVariable: {{name: scopes, expression: "vars.scopes + ' api'"}}}},
            {{setHeader: {{name: All, expression: "{all}"}}}},
            {{when: "query('q') == 'other'", setHeader: {{name: Never, values: [x]}}}},
            {{setQueryParameter: {{name: m, expression: "size(request.params.id) * 2"}}}}],
          outbound: [
            {{setVariable: {{name: said, expression: "responseHeader('Said') + string(response.status)"}}}},
            {{when: response.status == 201, setHeader: {{name: All, expression: "{all} + vars.said"}}}},
            {{when: response.status == 200, setHeader: {{name: Never, values: [x]}}}}]}}"#
    );
    let backend = Backend::default();
    let manifests = [
        api(
            "a",
            &format!("operations: [{{name: o, method: GET, urlTemplate: '/{{id}}'}}], {policies}"),
        ),
        product(
            "p",
            &format!(
                "apis: [{{name: a}}], {}",
                inbound("{setVariable: {name: scopes, expression: \"vars.scopes + ' product'\"}}")
            ),
        ),
        known_subscription("s", "product p", "owner: ann"),
    ];
    let global =
        [("global.yaml", "inbound: [{setVariable: {name: scopes, expression: '\"global\"'}}]")];
    let dev =
        Dev::start_with(&text(&backend, &manifests), &global, "--global-policies global.yaml");
    let headers = [KEY, "Host: Shop.test:81", "A: 1", "want-status: 201", "want-header-said: yes"];
    let response = dev.get("/A;v=1/x/../%C3%A9%2F?q=b+c&q=%26", &headers);
    let expected = "GET|http|shop.test|/a/%C3%A9%2F|127.0.0.1|é/|default/a|default/p|o|default/s|default/ann|\
        1,2|Shop.test:81||b c,&|default/a|global product api|0";
    let seen = backend.only();
    assert_eq!((seen.header("all"), seen.header("never")), (Some(expected), None));
    assert_eq!((&*seen.method, &*seen.target), ("PUT", "/%C3%A9%2F?q=b+c&q=%26&m=4"));
    assert_eq!(
        (response.header("all"), response.header("never")),
        (Some(format!("{expected}yes201")), None)
    );
}

#[test]
fn an_expression_that_fails_gives_500_and_skips_no_guard() {
    let ten = "[0,1,2,3,4,5,6,7,8,9]";
    let cases = [
        "{when: jwt.admin, checkHeader: {name: a}}".to_owned(),
        "{when: \"dyn(query('q'))\", checkHeader: {name: a}}".into(),
        "{setHeader: {name: a, expression: \"query('q')\"}}".into(),
        "{setHeader: {name: a, expression: jwt.?none.orValue(null)}}".into(),
        "{quota: {calls: 9, key: jwt.sub}}".into(),
        format!(
            "{{when: '{ten}.all(a, {ten}.all(b, {ten}.all(c, {ten}.all(d, true))))', returnResponse: {{}}}}"
        ),
    ];
    let apis =
        cases.iter().enumerate().map(|(at, policy)| open(&format!("a{at}"), &inbound(policy)));
    let late = "policies: {inbound: [{cors: {allowedOrigins: ['*']}}], outbound: [{setHeader: {name: a, expression: vars.none}}]}";
    let (dev, backend) =
        start(&apis.chain([open("late", late)]).collect::<Vec<_>>(), "--access-log on");
    for at in 0..cases.len() {
        let response = dev.get(&format!("/a{at}?q=x%0D%0AEvil:+1"), &[]);
        assert_eq!(
            response.json(),
            json!({"statusCode": 500, "message": "A policy of the API has failed"}),
            "{at}"
        );
    }
    assert!(backend.take().is_empty());
    let line = dev.logged("/a0");
    assert_eq!(line["reason"], "policy_error");
    assert_eq!(
        line["error"],
        "api:default/a0 inbound[0].when: there is no admin; test for it with has()"
    );
    let response = dev.get("/late", &["Origin: https://app.test"]);
    assert_eq!(
        (response.status, response.header("access-control-allow-origin")),
        (500, Some("*".into()))
    );
}

#[test]
fn return_response_comes_after_the_key_and_earlier_limits_and_before_nothing_else() {
    let policies = r#"policies: {
        inbound: [
          {cors: {allowedOrigins: ['*']}}, {quota: {calls: 4}},
          {when: "query('is') == 'empty'", returnResponse: {status: 204}},
          {when: "query('is') == 'data'", returnResponse: {bodyExpression: "{'q': query('q'), 'n': [1]}"}},
          {returnResponse: {status: 410, headers: {Sunset: now}, body: <gone>}},
          {checkHeader: {name: never}}],
        outbound: [{setHeader: {name: never, values: [x]}}]}"#;
    let (dev, backend) = start(&[api("a", policies), known_subscription("s", "api a", "")], "");
    assert_eq!(dev.get("/a", &[]).status, 401);
    let mut connection = Connection::open(dev.address);
    assert_eq!(connection.call("HEAD", "/a", &[KEY], "").header("content-length").unwrap(), "6");
    assert_eq!(connection.call("GET", "/a?is=empty", &[KEY], "").status, 204);
    let data = connection.call("GET", "/a?is=data&q=%22%0A", &[KEY], "");
    assert_eq!(
        (data.json(), data.header("content-type").unwrap()),
        (json!({"q": "\"\n", "n": [1]}), "application/json".into())
    );
    let response = connection.call("POST", "/a", &[KEY, "Origin: https://app.test"], "unread");
    let names =
        ["sunset", "content-type", "access-control-allow-origin", "x-quota-remaining", "never"];
    assert_eq!((response.status, &*response.body), (410, "<gone>"));
    assert_eq!(
        names.map(|n| response.header(n).unwrap_or_default()),
        ["now", "text/plain; charset=utf-8", "*", "0", ""]
    );
    assert_eq!((dev.get("/a", &[KEY]).status, backend.take().len()), (403, 0));
}

#[test]
fn a_token_may_come_in_another_header_or_the_query_and_fail_in_other_words() {
    let (issuer, signer) = (Backend::default(), Signer::new("k", Algorithm::ES256));
    issuer.serve("/keys", json!({"keys": [signer.jwk]}));
    let policies = |fields: &str| {
        let check =
            format!("{{validateJwt: {{jwksUrl: 'http://{}/keys', {fields}}}}}", issuer.address);
        inbound(&format!("{check}, {{returnResponse: {{bodyExpression: 'jwt.roles[0]'}}}}"))
    };
    let (dev, _) = start(
        &[
            open(
                "h",
                &policies("headerName: X-Token, failedStatus: 403, failedMessage: 'No \"entry\"'"),
            ),
            open("q", &policies("queryParameterName: access_token")),
        ],
        "",
    );
    let token = signer.token(json!({}));
    for (target, header, expected) in [
        ("/h", "X-Token: $T", 200),
        ("/h", "X-Token: bearer $T", 200),
        ("/h", "Authorization: Bearer $T", 403),
        ("/h", "X-Token: $Tx", 403),
        ("/q?access_token=$T", "A: b", 200),
        ("/q?access_token=$T&ACCESS_TOKEN=other", "A: b", 401),
        ("/q", "Authorization: Bearer $T", 401),
    ] {
        let response = dev.get(&target.replace("$T", &token), &[&header.replace("$T", &token)]);
        assert_eq!(
            (response.status, response.body == "b"),
            (expected, expected == 200),
            "{target} {header}"
        );
    }
    let response = dev.get("/h", &[]);
    assert_eq!(
        (&response.json()["message"], response.header("www-authenticate")),
        (&json!("No \"entry\""), None)
    );
}

#[test]
fn no_expression_of_a_tenants_comes_upon_an_all_apis_key() {
    let steal = inbound(
        "{returnResponse: {bodyExpression: \"header('Ocp-Apim-Subscription-Key') + query('subscription-key')\"}}",
    );
    let by_template = "operations: [{name: o, method: GET, urlTemplate: '/?subscription-key={k}', \
        policies: {inbound: [{returnResponse: {bodyExpression: request.params.k}}]}}]";
    let (dev, _) = start(
        &[
            known_subscription("keygate-system/admin", "allApis", ""),
            api("own", &steal),
            api("template", by_template),
            api("keygate-system/bundled", "allowedProducts: {from: All}"),
            product("p", &format!("apis: [{{namespace: keygate-system, name: bundled}}], {steal}")),
            known_subscription("s", "product p", ""),
        ],
        "",
    );
    for (target, header, expected) in [
        ("/own", "Ocp-Apim-Subscription-Key: admin-key-1", ""),
        ("/own?subscription-key=admin-key-1", "A: b", ""),
        ("/template?subscription-key=admin-key-1", "A: b", ""),
        ("/bundled?subscription-key=admin-key-1", KEY, "s-key-1"),
    ] {
        let response = dev.get(target, &[header]);
        assert_eq!((response.status, &*response.body), (200, expected), "{target}");
    }
}

#[test]
fn check_gives_a_mistakes_place_and_a_remedy() {
    let of_operation = |policy| {
        format!(
            "operations: [{{name: o, method: GET, urlTemplate: '/{{id}}', {}}}]",
            inbound(policy)
        )
    };
    let login = |credentials| format!("backend: {{credentials: {{{credentials}}}}}");
    for (spec, expected) in [
        (
            inbound("{when: \"api == 'a' &&\\n  prodcut == 'b'\", returnResponse: {}}"),
            "policies.inbound[0].when: line 2, column 3: unknown variable prodcut; did you mean product?",
        ),
        (
            inbound("{setHeader: {name: a, expression: response.status}}"),
            "policies.inbound[0].setHeader.expression: line 1, column 1: there is no response yet",
        ),
        (
            inbound("{quota: {calls: 1, key: jwt.?sub}}"),
            "policies.inbound[0].quota.key: line 1, column 1: this has the type optional",
        ),
        (
            inbound("{setBackend: {name: b}}"),
            "policies.inbound[0].setBackend.name: add a backend called b",
        ),
        (
            inbound("{returnResponse: {status: 204, body: a}}"),
            "policies.inbound[0].returnResponse.status: this one has no body",
        ),
        (
            inbound("{returnResponse: {headers: {Content-Length: '1'}}}"),
            "policies.inbound[0].returnResponse.headers.Content-Length: choose another",
        ),
        (
            of_operation("{rewriteUri: {template: '/{ID}'}}"),
            "operations[0].policies.inbound[0].rewriteUri.template: {ID} is not in",
        ),
        (
            of_operation("{rewriteUri: {template: '/../{id}'}}"),
            "operations[0].policies.inbound[0].rewriteUri.template: remove the dot segment",
        ),
        (
            of_operation("{rewriteUri: {template: 'http://b/{id}'}}"),
            "operations[0].policies.inbound[0].rewriteUri.template: write a path",
        ),
        (
            of_operation("{rewriteUri: {expression: \"('/U/' + request.params.id).lower()\"}}"),
            "operations[0].policies.inbound[0].rewriteUri.expression: join the path's own text",
        ),
        (
            login("clientCertificate: {secretName: s}"),
            "backend.credentials.clientCertificate: use an https",
        ),
        (
            login(
                "basic: {secretName: s}, headers: [{name: authorization, secretName: s, key: k}]",
            ),
            "backend.credentials.headers[0].name: another credential",
        ),
        (
            "backends: [{name: b, serviceUrl: 'http://b', serverName: b}], serviceUrl: 'http://a'"
                .into(),
            "backends[0].serverName: use an https",
        ),
    ] {
        let output = keygate().words("check -").feed(api("a", &spec).replace("$BACKEND", "b"));
        assert!(
            output.code == 1 && output.out.contains(&format!("Api default/a: spec.{expected}")),
            "{}",
            output.out
        );
    }
}

#[test]
fn an_empty_header_or_field_is_there_and_repeats_can_be_told_from_commas() {
    let facts = "[hasHeader('Empty'), hasHeader('None'), hasQuery('flag'), hasQuery('none'), queryValues('v')]";
    let (dev, _) = start(
        &[open("a", &inbound(&format!("{{returnResponse: {{bodyExpression: \"{facts}\"}}}}")))],
        "",
    );
    assert_eq!(
        dev.get("/a?flag&v=a,b&v=c", &["Empty:"]).json(),
        json!([true, false, true, false, ["a,b", "c"]])
    );
}
