//! Backends' credentials, from their Secrets to the gateways.

use base64::prelude::*;
use keygate_e2e::manifest::{api, credential, secret, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Authority, Load, Nginx, Provider, Run, get, until};
use rustix::process::Signal;
use serde_json::{Value, json};

const STORE: &str = "secrets $SYS/keygate-credentials";

/// An open Api that sends the entry `token` of a Secret as `X-Key`.
fn keyed(name: &str, secret: &str) -> String {
    let credentials = format!("headers: [{{name: X-Key, secretName: {secret}, key: token}}]");
    api(name, &format!("subscriptionRequired: false, backend: {{credentials: {{{credentials}}}}}"))
}

fn token(name: &str, value: &str) -> String {
    credential(name, json!({"token": value}))
}

/// Waits until the Api's status has the Secret's present version.
fn uses(world: &World, api: &str, secret: &str) {
    let found = world.get(&format!("secrets {secret}"))["metadata"].clone();
    until(&format!("{api} uses {secret}"), || {
        let all = world.get(&format!("apis {api}"))["status"]["credentials"].as_array().cloned();
        all.into_iter().flatten().any(|c| {
            c["secretName"] == found["name"] && c["secretVersion"] == found["resourceVersion"]
        })
    });
}

fn stored(world: &World) -> Vec<String> {
    let secret = world.get(STORE);
    let values = secret["data"].as_object().into_iter().flat_map(|data| data.values());
    values
        .map(|value| {
            String::from_utf8(BASE64_STANDARD.decode(value.as_str().unwrap()).unwrap()).unwrap()
        })
        .collect()
}

#[test]
fn each_kind_of_secret_changes_under_load_with_no_failed_call_and_none_leaks() {
    let (world, authority) = (World::on(&SHARED, 2, json!({})), Authority::default());
    let (nginx, provider) = (
        Nginx::with_mutual_tls(&authority),
        Provider::for_machines(&SHARED.path(""), &["first", "second"]),
    );
    let with = |name, login: &str| {
        let credentials = format!(
            "clientCertificate: {{secretName: certificate}}, headers: [{{name: X-Key, secretName: header, key: token}}], \
             query: [{{name: code, secretName: query, key: token}}], {login}"
        );
        let backend = format!(
            "backend: {{caBundle: {}, credentials: {{{credentials}}}}}",
            json!(authority.pem())
        );
        api(
            name,
            &format!(
                "subscriptionRequired: false, serviceUrl: 'https://{}', {backend}",
                nginx.address
            ),
        )
    };
    let secrets = |n: &str| {
        [
            ("certificate", authority.client(n)),
            ("header", json!({"token": format!("{n}-header-value")})),
            ("query", json!({"token": format!("{n}-query-value")})),
            ("basic", json!({"username": "user-of-basic", "password": format!("{n}-password")})),
            ("client", Provider::client(n)),
        ]
    };
    let (first, second) = (secrets("first"), secrets("second"));
    let manifest =
        |(name, entries): &(&str, Value)| credential(&format!("$A/{name}"), entries.clone());
    world.apply(&first.each_ref().map(manifest));
    let grant = format!(
        "oauth2: {{tokenUrl: '{}', scopes: [read], secretName: client}}",
        provider.token_url()
    );
    world.settle(&[with("$A/basic", "basic: {secretName: basic}"), with("$A/oauth", &grant)]);

    let gateways: Vec<_> = world.gateways.iter().map(|gateway| gateway.port("http")).collect();
    let loads = ["/basic", "/oauth"].map(|path| {
        let gateways = gateways.clone();
        Load::start(move || {
            gateways.iter().for_each(|gateway| assert_eq!(get(*gateway, path, &[]).status, 200))
        })
    });
    let mut hidden = Vec::new();
    for (n, all) in [("first", &first), ("second", &second)] {
        for secret in all {
            world.apply(&[manifest(secret)]);
            uses(
                &world,
                if secret.0 == "client" { "$A/oauth" } else { "$A/basic" },
                &format!("$A/{}", secret.0),
            );
            loads.iter().for_each(|load| load.pass(3));
            let values = secret.1.as_object().unwrap().iter().filter(|(key, _)| *key != "clientId");
            hidden.extend(values.map(|(_, v)| {
                v.as_str().unwrap().lines().find(|l| !l.starts_with("---")).unwrap().to_owned()
            }));
        }
        let basic = BASE64_STANDARD.encode(format!("user-of-basic:{n}-password"));
        for gateway in &gateways {
            assert_eq!(
                get(*gateway, "/basic", &[]).body,
                format!("CN={n}\nBasic {basic}\n{n}-header-value\ncode={n}-query-value")
            );
            let response = get(*gateway, "/oauth", &[]).body;
            let token = response.lines().nth(1).unwrap().strip_prefix("Bearer ").unwrap();
            assert_eq!(provider.holder_of(token).as_deref(), Some(n));
            hidden.extend([token.into(), basic.clone()]);
        }
    }
    drop(loads);
    until("old values have left the gateways' Secret", || {
        !stored(&world).concat().contains("first-")
    });

    let pods = world.gateways.iter().chain([&world.operator]);
    let mut public: String =
        pods.map(|pod| pod.process.log() + &get(pod.port("admin"), "/metrics", &[]).body).collect();
    public.extend(
        ["configmaps $SYS", "apis $A", "events $A", "events $SYS", "leases $SYS"]
            .map(|all| world.get(all).to_string()),
    );
    assert!(public.contains("TRACE") || public.contains("DEBUG"));
    for value in hidden {
        assert!(
            !public.contains(&value) && !public.contains(&BASE64_STANDARD.encode(&value)),
            "{value}"
        );
    }
}

#[test]
fn an_api_gets_only_the_labelled_secrets_of_its_own_namespace_and_its_status_says_what_is_missing()
{
    let world = World::new();
    world.apply(&[
        token("$B/login", "of-b"),
        keyed("$A/a", "login"),
        subscription("$A/s", "api a", ""),
        keyed("$A/thief", "s-keys"),
    ]);
    world.settle(&[keyed("$B/b", "login")]);
    let message = &world.shows("apis $A/a", "CredentialNotFound")["conditions"][0]["message"];
    assert!(
        message
            .as_str()
            .unwrap()
            .starts_with("spec.backend.credentials.headers[0]: Secret login does not exist")
    );
    world.stalls("apis $A/thief", "CredentialNotLabelled");
    let large = |n| (format!("part{n}"), json!("x".repeat(16_000)));
    let parts: Vec<_> =
        (0..9).map(|n| format!("{{name: X-{n}, secretName: large, key: part{n}}}")).collect();
    world.apply(&[
        credential("$A/large", Value::Object((0..9).map(large).collect())),
        api("$A/large", &format!("backend: {{credentials: {{headers: [{}]}}}}", parts.join(", "))),
    ]);
    assert!(world.stalls("apis $A/large", "TooLarge").contains("its share, 128 KiB"));

    for (manifest, reason, words) in [
        (
            secret("$A/login", "token: of-a"),
            "CredentialNotLabelled",
            "lacks the label keygate.dev/credential=true",
        ),
        (
            token("$A/login", "of-a\nmore"),
            "InvalidCredential",
            "needs one line of UTF-8 text in token",
        ),
    ] {
        world.apply(&[manifest]);
        let message = world.stalls("apis $A/a", reason);
        assert!(message.contains(words) && !message.contains("of-a"), "{message}");
        world.comes_to("/a", "", 503);
    }
    assert_eq!(
        (stored(&world), world.call("/thief", ""), world.call("/b", "")),
        (vec!["of-b".into()], 503, 200)
    );

    world.apply(&[token("$A/login", "of-a")]);
    world.shows("apis $A/a", "Enforced");
    world.backend.take();
    assert_eq!((world.call("/a", ""), world.backend.only().header("x-key")), (200, Some("of-a")));
    world.patch(
        "secrets $A/login",
        json!({"metadata": {"labels": {"keygate.dev/credential": "false"}}}),
    );
    world.stalls("apis $A/a", "CredentialNotLabelled");
    world.comes_to("/a", "", 503);

    let kubeconfig =
        SHARED.kubeconfig_of(&world.release.namespace, "keygate-gateway", SHARED.address);
    let as_gateway = |words: &str| world.kubectl(words).env("KUBECONFIG", &kubeconfig).run();
    as_gateway("-n $SYS get secret keygate-credentials").ok();
    for words in [
        "-n $SYS get secrets",
        "-n $SYS get secret all-access-keys",
        "-n $B get secret login",
        "-n $SYS delete secret keygate-credentials",
    ] {
        assert!(as_gateway(words).err.contains("Forbidden"), "{words}");
    }
}

#[test]
fn a_gateway_never_pairs_a_revision_with_other_credentials_whichever_write_it_sees_first() {
    let mut world = World::new();
    world.settle(&[
        token("$A/login", "old"),
        keyed("$A/a", "login"),
        api("$A/b", ""),
        subscription("$A/s", "api b", ""),
    ]);
    let (root, old_store) = ("configmaps $SYS/keygate-config", world.get(STORE)["data"].clone());
    let old_root = world.get(root)["data"].clone();
    world.apply(&[token("$A/login", "new")]);
    uses(&world, "$A/a", "$A/login");
    let (new_root, new_store) = (world.get(root)["data"].clone(), world.get(STORE)["data"].clone());

    world.operator.process.signal(Signal::STOP);
    for (snapshot, store, expected) in
        [(&old_root, &new_store, Some("old")), (&new_root, &old_store, None)]
    {
        world.patch(root, json!({"data": snapshot}));
        world.patch(STORE, json!({"data": null}));
        world.patch(STORE, json!({"data": store}));
        world.gateways[0].restart();
        let status = world.call("/a", "");
        let shown = world.backend.take().pop().map(|seen| seen.headers["x-key"].clone());
        assert_eq!(
            (status, shown.as_deref()),
            (if expected.is_some() { 200 } else { 503 }, expected)
        );
    }
    assert_eq!(world.call("/b", &world.key("$A/s")), 200);
    world.delete(STORE);
    world.operator.process.signal(Signal::CONT);
    world.comes_to("/a", "", 200);
    assert_eq!(world.backend.take().pop().unwrap().header("x-key"), Some("new"));
}

#[test]
fn a_store_that_cannot_be_written_or_read_holds_up_no_revocation() {
    let world = World::new();
    world.settle(&[
        token("$A/login", "old"),
        keyed("$A/a", "login"),
        api("$A/b", ""),
        subscription("$A/s", "api b", ""),
    ]);
    let key = world.key("$A/s");
    world.patch(STORE, json!({"immutable": true}));
    world.apply(&[token("$A/login", "new")]);
    world.shows("apis $A/a", "SecretUnavailable");
    world.settle(&[subscription("$A/s", "api b", "state: Suspended")]);
    assert_eq!([world.call("/b", &key), world.call("/a", "")], [401, 200]);
    assert_eq!(world.backend.only().header("x-key"), Some("old"));
    world.delete(STORE);
    world.shows("apis $A/a", "Enforced");
    assert_eq!((world.call("/a", ""), world.backend.only().header("x-key")), (200, Some("new")));

    world.settle(&[subscription("$A/s", "api b", "")]);
    let rename = |name: &str| {
        let patch = json!([{"op": "replace", "path": "/rules/1/resourceNames/0", "value": name}]);
        world
            .kubectl("-n $SYS patch role keygate-gateway --type=json -p")
            .arg(patch.to_string())
            .run()
            .ok();
        let can = "auth can-i get secret/keygate-credentials -n $SYS --as system:serviceaccount:$SYS:keygate-gateway";
        until("the Role counts", || {
            (world.kubectl(can).run().code == 0) == (name == "keygate-credentials")
        });
    };
    rename("another");
    world.apply(&[token("$A/login", "newer"), subscription("$A/s", "api b", "state: Suspended")]);
    world.comes_to("/b", &key, 401);
    world.shows("apis $A/a", "Propagating");
    rename("keygate-credentials");
    world.shows("apis $A/a", "Enforced");
    assert_eq!(world.call("/a", ""), 200);
}
