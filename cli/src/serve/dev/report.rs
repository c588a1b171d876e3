//! What `dev` tells its user: each object's state, and calls to paste.

use std::net::SocketAddr;

use keygate_operator::{Kind, LocalPlanner};
use keygate_snapshot::{Api, Credential, Key, Snapshot};

use crate::closed::is_closed;
use crate::output::plain;

/// With more lines than these, the report would only scroll off the terminal.
const MAX_OBJECTS: usize = 50;
const MAX_CALLS: usize = 3;

pub(super) fn report(
    local: &LocalPlanner,
    snapshot: &Snapshot,
    gateway: SocketAddr,
    now: i64,
) -> String {
    let apis = || snapshot.catalog().apis().iter().filter(|api| !api.definition.broken);
    let admitting = |credential| {
        apis().filter(move |api| snapshot.decide(api, credential, now).outcome.is_ok())
    };
    let call = |api: &Api, key: Option<&Key>| {
        let credential = key.map_or(Credential::Absent, |key| Credential::Key(key.digest()));
        let product = snapshot.decide(api, credential, now).outcome.ok()?.product;
        let is_open = product.is_none_or(|product| !is_closed(&product.definition.policies));
        curl(api, key, gateway).filter(|_| is_open)
    };
    let mut lines = Vec::new();
    let is_worth_showing = |report: &keygate_operator::Report| {
        report.kind == Kind::Subscription
            || report.progress.ready().is_some_and(|ready| !ready.is_true())
    };
    let mut reports = local.reports().filter(is_worth_showing);
    for report in reports.by_ref().take(MAX_OBJECTS) {
        let Some(ready) = report.progress.ready() else { continue };
        let state = report.object["status"]["state"].as_str().unwrap_or("not Ready");
        let why = if ready.is_true() { String::new() } else { format!(" ({})", ready.reason) };
        lines.push(format!(
            "{} {} is {state}{why}. {}",
            report.kind.as_str(),
            report.name,
            plain(&ready.message)
        ));
        if let Some(key) = local.key(report.name, "currentKey").filter(|_| state == "Active") {
            let opened = admitting(Credential::Key(key.digest())).filter(|api| {
                snapshot
                    .decide(api, Credential::Key(key.digest()), now)
                    .outcome
                    .is_ok_and(|c| c.holder.is_some())
            });
            let calls = opened.filter_map(|api| call(api, Some(&key)));
            lines.extend(calls.take(MAX_CALLS));
        }
    }
    if let more @ 1.. = reports.count() {
        lines.push(format!("...and {more} more."));
    }
    for (name, progress) in local.documents() {
        let not_ready = progress.ready().filter(|ready| !ready.is_true());
        lines.extend(not_ready.map(|ready| {
            format!("ApiDocument {name} is not Ready ({}). {}", ready.reason, plain(&ready.message))
        }));
    }
    for api in admitting(Credential::Absent).take(MAX_OBJECTS) {
        lines.push(format!("Api {} can be called with no key.", api.definition.name));
        lines.extend(call(api, None));
    }
    let products = snapshot.catalog().products().iter().map(|product| &product.definition);
    let closed = (apis().map(|api| ("Api", &api.definition.name, &api.definition.policies)))
        .chain(products.map(|product| ("Product", &product.name, &product.policies)))
        .filter(|(.., policies)| is_closed(policies));
    lines.extend(closed.take(MAX_OBJECTS).map(|(kind, name, _)| {
        format!("{kind} {name} was closed by the import, and answers 501. Its file says why.")
    }));
    lines.join("\n")
}

/// `None` if the import has closed the Api, or each of its operations.
fn curl(api: &Api, key: Option<&Key>, gateway: SocketAddr) -> Option<String> {
    let api = &api.definition;
    let open = || api.operations.iter().filter(|operation| !is_closed(&operation.policies));
    let operation = open().find(|o| o.method == "GET").or(open().next());
    if is_closed(&api.policies) || operation.is_none() && !api.operations.is_empty() {
        return None;
    }
    let mut arguments = vec!["  curl -i".to_owned()];
    match operation.map_or("GET", |operation| operation.method.as_str()) {
        "GET" | "*" => {}
        "HEAD" => arguments.push("--head".into()),
        method => arguments.push(format!("-X {method}")),
    }
    let host = api.hosts.first().map(|host| host.replace('*', "any"));
    arguments.extend(host.map(|host| format!("-H {}", shell_quote(&format!("Host: {host}")))));
    arguments.extend(key.map(|key| {
        format!("-H {}", shell_quote(&format!("{}: {}", api.key_names.header, key.expose())))
    }));
    let rest = operation.map(|operation| example_path(&operation.url_template)).unwrap_or_default();
    let path = format!("{}{rest}", api.path);
    arguments.push(shell_quote(&format!("http://{gateway}/{}", path.trim_start_matches('/'))));
    Some(arguments.join(" "))
}

/// The address at which to call a listener, which may be bound to all interfaces.
pub(super) fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    address
}

/// A path that fits the template, with 1 for each parameter.
fn example_path(template: &str) -> String {
    let filled = template.split('{').map(|part| match part.split_once('}') {
        Some((_name, after)) => format!("1{after}"),
        None => part.into(),
    });
    filled.collect::<String>().replace('*', "1")
}

fn shell_quote(word: &str) -> String {
    let is_safe = |c: char| c.is_ascii_alphanumeric() || ":/.-_".contains(c);
    if word.chars().all(is_safe) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
