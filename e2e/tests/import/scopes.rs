//! `<base />` decides which scopes run, and in what order.

use serde_json::json;

use crate::{Export, header, inbound, key};

/// Each word is `base`, or one to add to the header `Ran`, in both directions.
fn policy(words: &str) -> String {
    let list: String = words
        .split(' ')
        .map(|word| if word == "base" { "<base />".into() } else { header("Ran", word) })
        .collect();
    format!("<policies><inbound>{list}</inbound><outbound>{list}</outbound></policies>")
}

#[test]
fn scopes_run_in_azures_order_and_only_where_they_are_inherited() {
    let export = Export::new();
    export
        .file("policy.xml", &policy("global"))
        .product("after", &["usual", "apart"], &policy("base product"))
        .product("before", &["usual"], &policy("product base"))
        .product("alone", &["usual"], &policy("product"))
        .api_with("usual", json!({}), &policy("base api"))
        .file("apis/usual/operations/get/policy.xml", &policy("operation"))
        .file("apis/usual/operations/list/policy.xml", &policy("base operation"))
        .api_with("apart", json!({}), &policy("api"))
        .api_with("round", json!({}), &policy("first base last"))
        .file("apis/round/operations/get/policy.xml", &policy("very-first base very-last"));
    let served = export.serve();
    for (path, product, expected) in [
        ("/usual", "none", "global, api, operation"),
        ("/usual", "after", "global, product, api, operation"),
        ("/usual", "before", "product, global, api, operation"),
        ("/usual", "alone", "product, api, operation"),
        ("/usual/1", "after", "operation"),
        ("/apart", "after", "api"),
        ("/round", "none", "first, global, last"),
        ("/round/1", "none", "very-first, first, global, last, very-last"),
    ] {
        let response = served.dev.get(path, &[&key(product)]).header("ran");
        let sent = served.export.backend.only();
        assert_eq!(
            [sent.header("ran"), response.as_deref()],
            [Some(expected); 2],
            "{path} by {product}"
        );
    }
}

#[test]
fn a_policy_before_a_products_is_carried_only_if_the_order_does_not_matter() {
    let export = Export::new();
    let guard = r#"<check-header name="X-Allowed" failed-check-httpcode="403" failed-check-error-message="No" ignore-case="false" />"#;
    export
        .product(
            "guarded",
            &["indifferent", "strips", "health"],
            &inbound(&format!("<base />{guard}")),
        )
        .api_with("indifferent", json!({}), &inbound(&format!("{}<base />", header("Other", "a"))))
        .api_with(
            "strips",
            json!({}),
            &inbound(r#"<set-header name="X-Allowed" exists-action="delete" /><base />"#),
        )
        .api("health", guard)
        .file("apis/health/operations/list/policy.xml", &inbound("<return-response /><base />"));
    let (served, key) = (export.serve_with(""), key("guarded"));
    served.sent("/indifferent", &[&key, "X-Allowed: 1"]);
    assert_eq!(served.local_response("/indifferent", &[&key]).status, 403);
    assert_eq!(served.local_response("/strips", &[&key, "X-Allowed: 1"]).status, 501);
    assert_eq!(
        ["/health", "/health/1"].map(|path| served.local_response(path, &[&key]).status),
        [200, 403]
    );
}
