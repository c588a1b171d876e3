use keygate_e2e::manifest::{api, product, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Output, Run, keygate};
use serde_json::json;

#[track_caller]
fn says(output: Output, code: i32, text: &str) {
    assert!(output.code == code && (output.out.clone() + &output.err).contains(text), "{output:?}");
}

/// The only test on the shared control plane that installs the cluster-wide roles.
#[test]
fn a_consumer_and_an_approver_go_through_a_subscriptions_life_with_their_own_rights() {
    let world = World::on(&SHARED, 1, json!({"userRoles": true}));
    let offered = "published: true, apis: [{name: a}], allowedSubscribers: {from: All}";
    let limits = "policies: {inbound: [{quota: {calls: 100, renewalPeriod: 7d}}]}";
    world.settle(&[
        api("$A/a", "subscriptionKeyParameterNames: {header: X-Key}"),
        api("$A/free", ""),
        product("$A/gold", &format!("{offered}, approvalRequired: true, terms: \"Be kind.\\e[2J\", {limits}")),
        product("$A/draft", "apis: [{name: a}], allowedSubscribers: {from: All}"),
        product("$A/private", "published: true"),
        product("$A/open", "published: true, subscriptionRequired: false, apis: [{name: free}], allowedSubscribers: {from: All}"),
    ]);
    let user = |namespace: &str, role: &str, everywhere: &str| {
        let name = format!("{role}-{everywhere}").trim_end_matches('-').to_owned();
        let account = format!("--serviceaccount={namespace}:{name}");
        let create =
            |words: String| world.kubectl(&format!("-n {namespace} create {words}")).run().ok();
        create(format!("serviceaccount {name}"));
        create(format!("rolebinding {name} --clusterrole=keygate-{role} {account}"));
        if !everywhere.is_empty() {
            create(format!(
                "clusterrolebinding {namespace}-{name} --clusterrole=keygate-{everywhere} {account}"
            ));
        }
        let (file, world) =
            (SHARED.kubeconfig_of(&world.fill(namespace), &name, SHARED.address), &world);
        move |words: &str| {
            world.keygate(words).words("--context=local --kubeconfig").arg(&file).run()
        }
    };
    let (consumer, approver) =
        (user("$B", "consumer", "catalog-reader"), user("$A", "approver", "subscription-reader"));
    let publisher = user("$A", "publisher", "catalog-reader");
    says(publisher("approve $B/s --product gold -n $A"), 1, "cannot create");
    let may = |words: &str| {
        let question =
            format!("auth can-i {words} --as=system:serviceaccount:$A:publisher-catalog-reader");
        world.kubectl(&question).run().code == 0
    };
    let questions =
        ["patch kgapi -n $A", "create kgproduct -n $A", "patch kgapi -n $B", "get secrets -n $A"];
    assert_eq!(questions.map(may), [true, true, false, false]);

    let mut catalog = consumer("catalog -n $B -o json").json().as_array().unwrap().clone();
    catalog.retain(|listing| listing["product"].as_str().unwrap().starts_with(&world.fill("$A/")));
    assert_eq!(catalog.len(), 1, "{catalog:?}");
    assert_eq!(
        (&catalog[0]["limits"], &catalog[0]["apis"][0]["path"]),
        (&json!(["a quota of 100 calls per 7d"]), &json!("/a"))
    );
    says(consumer("catalog -n $B"), 0, "Terms     Be kind.\\u{1b}[2J");

    says(consumer("subscribe app -n $B --product $A/gold --owner ann"), 4, "AwaitingApproval");
    says(consumer("subscribe app -n $B --product $A/draft"), 1, "exists with another spec");
    says(consumer("subscribe other -n $B --product $A/private"), 1, "NotAllowed");
    says(consumer("approve $B/app"), 1, "forbidden");
    says(approver("keys $B/app"), 1, "forbidden");
    let pending = approver("list -A --pending --product $A/gold -o json").json();
    assert_eq!(
        pending["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|s| &s["metadata"]["name"])
            .collect::<Vec<_>>(),
        ["app"]
    );

    let key = consumer("keys app current -n $B").ok().trim().to_owned();
    assert_eq!(consumer("keys $B/app -o json").json()["secondaryKey"], world.keys("$B/app")[1]);
    let status = || world.call(&format!("/a?subscription-key={key}"), "");
    for (by_approver, command, code, expected) in [
        (true, "suspend --as-publisher --all -n $B --product $A/gold", 0, 401),
        (true, "-n $B resume --as-publisher --all --product $A/gold", 0, 401),
        (true, "reject $B/app --comment=no", 0, 401),
        (true, "resume --as-publisher $B/app", 1, 401),
        (true, "approve $B/app", 0, 200),
        (false, "suspend $B/app", 0, 401),
        (false, "resume $B/app", 0, 200),
        (true, "suspend --as-publisher --all -n $B --product $A/gold", 0, 401),
        (false, "resume $B/app", 1, 401),
        (true, "approve $B/app", 1, 401),
        (true, "resume --as-publisher --all -n $B --product $A/gold", 0, 200),
        (true, "suspend --as-publisher $B/app", 0, 401),
        (true, "resume --as-publisher $B/app", 0, 200),
        (false, "cancel $B/app", 0, 401),
        (false, "resume $B/app", 0, 200),
        (false, "regenerate $B/app secondary", 0, 200),
        (false, "regenerate $B/app primary", 0, 401),
    ] {
        let output = if by_approver { approver(command) } else { consumer(command) };
        assert_eq!((output.code, status()), (code, expected), "{command}: {output:?}");
    }
    assert_eq!(world.list("approvals $A").len(), 1);
    let unlisted = user("$A", "approver", "");
    for command in ["approve", "reject", "suspend --as-publisher"] {
        for who in [&approver, &unlisted] {
            let typo = who(&format!("{command} $B/typo --product $A/gold"));
            says(typo, 1, &world.fill("no Subscription $B/typo has Product $A/gold"));
            says(who(&format!("{command} $B/app --product $A/draft")), 1, "no Subscription");
            says(who(&format!("{command} --all -n $B --product $A/glod")), 1, "no Subscription");
        }
    }
    for who in [&approver, &unlisted] {
        says(who("suspend --as-publisher --all -n $A --product gold"), 1, "in namespace");
    }
    assert_eq!((world.list("approvals $A").len(), status()), (1, 401));
    says(unlisted("reject $B/app --product $A/gold"), 0, "Rejected");
    says(unlisted("approve $B/app --product $A/gold"), 0, "Approved");
    says(approver("approve $B/later --product $A/gold --in-advance"), 0, "No such Subscription");
    assert_eq!(consumer("list -n $B --owner ann --state active").ok().lines().count(), 2);
    says(consumer("list -n $B --owner bo"), 0, "No Subscriptions match");

    let gateway = world.gateways[0].port("http");
    world.backend.take();
    assert_eq!(consumer(&format!("try $B/app http://{gateway}/a/x?y=1 -d hello")).ok(), "backend");
    let seen = world.backend.only();
    assert_eq!(
        [seen.method.as_str(), &seen.target, &seen.body, &seen.headers["x-key"]],
        ["POST", "/x?y=1", "hello", &world.key("$B/app")]
    );
    says(consumer(&format!("try $B/app http://{gateway}/free")), 1, "401 Unauthorized");
    says(consumer("explain GET /a"), 1, "keygate-explainer");
}

#[test]
fn a_dry_run_prints_a_manifest_that_applies_and_changes_nothing_itself() {
    let world = World::new();
    world.settle(&[api("$A/a", "")]);
    let offline = keygate()
        .words(&world.fill("subscribe s -n $A --api a --rotate-every 30d --dry-run -o yaml"))
        .run()
        .ok();
    assert!(!offline.contains("state"), "{offline}");
    world.settle(&[offline]);
    for (command, reason) in [
        ("suspend $A/s", "Suspended"),
        ("resume $A/s", "Active"),
        ("regenerate $A/s primary", "Active"),
        ("reject $A/s", "Rejected"),
        ("approve $A/s", "Active"),
        ("cancel $A/s", "Cancelled"),
    ] {
        let specs = || {
            [world.list("subscriptions $A"), world.list("approvals $A")]
                .concat()
                .iter()
                .map(|o| o["spec"].clone())
                .collect::<Vec<_>>()
        };
        let before = specs();
        let manifest = world.keygate(command).words("--dry-run -o yaml").run().ok();
        assert!(!manifest.contains("state: Active"), "each sync would undo a suspension");
        assert!(
            specs() == before && !manifest.contains("status") && !manifest.contains("last-applied"),
            "{manifest}"
        );
        world.settle(&[manifest]);
        assert_ne!(specs(), before);
        world.shows("subscriptions $A/s", reason);
    }
}

#[test]
fn a_change_that_git_would_undo_gets_a_warning_and_regenerate_outlives_the_revert() {
    let world = World::new();
    world.settle(&[api("$A/a", "")]);
    for (name, how, tool) in [
        ("one", "--server-side --force-conflicts --field-manager=argocd-controller", "Argo CD"),
        ("two", "--field-manager=argocd-controller", "Argo CD"),
        ("three", "--server-side --force-conflicts --field-manager=kustomize-controller", "Flux"),
    ] {
        let sync = |spec| {
            world
                .kubectl(&format!("apply -f - {how}"))
                .feed(world.fill(&subscription(&format!("$A/{name}"), "api a", spec)))
                .ok()
        };
        sync("");
        says(
            world.keygate(&format!("suspend $A/{name}")).run(),
            0,
            &format!("note: {tool} tracks this object. If Git sets spec.state, Git wins"),
        );
        sync("state: Active");
        says(
            world.keygate(&format!("suspend $A/{name}")).run(),
            0,
            &format!("{tool} manages spec.state"),
        );
        for _ in 0..2 {
            sync("keys: {regenerate: {primary: 0}}");
            let before = world.keys(&format!("$A/{name}"));
            says(
                world.keygate(&format!("regenerate $A/{name} primary")).run(),
                0,
                "--dry-run -o yaml",
            );
            assert_ne!(world.keys(&format!("$A/{name}"))[0], before[0]);
        }
    }
}

#[test]
fn explain_gives_the_gateways_own_response_and_waiting_can_time_out() {
    let mut world = World::new();
    let operations = "operations: [{name: city, method: GET, urlTemplate: '/c/{id}', policies: {inbound: [{removeSubscriptionKey: {}}]}}]";
    world.settle(&[
        api("$A/a", operations),
        api("$A/b", ""),
        product("$A/p", "apis: [{name: a}], policies: {inbound: [{quota: {calls: 50}}]}"),
        subscription("$A/s", "product p", ""),
        subscription("$A/off", "api a", "state: Suspended"),
    ]);
    let (good, off) = (world.key("$A/s"), world.key("$A/off"));
    for (path, key, reason) in [
        ("/b/../A/c/1", good.as_str(), None),
        ("/a/c/1", "", Some("missing_key")),
        ("/a/c/1", "guess", Some("unknown_key")),
        ("/a/c/1", &off, Some("suspended")),
        ("/b", &good, Some("out_of_scope")),
        ("/a/d", &good, Some("no_operation")),
        ("/z", &good, Some("no_api")),
    ] {
        let flag = if key.is_empty() { "" } else { "--key-stdin" };
        let output = world
            .keygate(&format!("explain get http://gateway.test{path} -o json {flag}"))
            .feed(format!("{key}\n"));
        let said: serde_json::Value = serde_json::from_str(&output.out).unwrap();
        assert_eq!((said["reason"].as_str(), output.code), (reason, reason.is_some().into()));
        assert_eq!(said["status"].as_u64().unwrap_or(200), u64::from(world.call(path, key)));
    }
    says(world.keygate("explain GET /a/c/1 -n $A -s typo").run(), 1, "there is no Subscription");
    let text = world.keygate("explain GET /a/c/1 -n $A -s s").run().ok();
    for line in [
        "Operation  city",
        "Context    Product $A/p",
        "quota calls=50 (inbound, Product $A/p)",
        "removeSubscriptionKey (inbound, operation city)",
    ] {
        assert!(text.contains(&world.fill(line)), "{text}");
    }

    let plugin = SHARED.path(&world.fill("$SYS-plugins"));
    std::fs::create_dir(&plugin).unwrap();
    std::os::unix::fs::symlink(keygate().get_program(), plugin.join("kubectl-keygate")).unwrap();
    assert_eq!(
        world.kubectl("keygate keys s current -n $A").env("PATH", plugin).run().ok().trim(),
        good
    );

    world.operator.process.stop();
    says(world.keygate("suspend $A/s --timeout 1s").run(), 3, "is it running?");
    says(world.keygate("resume $A/s --no-wait").run(), 0, "is written");
    says(world.keygate("suspend $A/none").run(), 1, "not found");
    says(world.keygate("suspend").run(), 2, "Usage");
}
