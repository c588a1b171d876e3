//! The developer portal: under `dev`, and from the chart with a real OpenID provider.

mod access;
mod browser;
mod cluster;
mod console;
mod decisions;
mod email;
mod entra;
mod guidance;
mod history;
mod installed;
mod journeys;
mod lists;
mod reference;
mod safety;
mod samples;
mod sign_in;
mod subscribing;
mod usage;

use keygate_e2e::manifest::{api, product, resource};
use keygate_e2e::{Backend, Dev, Forms, User};
use serde_json::json;

struct Site {
    dev: Dev,
    backend: Backend,
}

impl Site {
    fn start(manifests: &[String], flags: &str) -> Self {
        let backend = Backend::default();
        let text = manifests.concat().replace("$BACKEND", &backend.address.to_string());
        Self { dev: Dev::start(&text, flags), backend }
    }

    /// The Api `a` in the Product `p`.
    fn offering(spec: &str) -> Self {
        Self::start(&[api("a", ""), offer("p", spec)], "")
    }

    fn edit(&self, manifests: &[String]) {
        self.dev.edit(&manifests.concat().replace("$BACKEND", &self.backend.address.to_string()));
    }

    fn user(&self, user: &str, groups: &str) -> Forms {
        signed_in(&self.dev.portal(), user, groups)
    }

    fn call(&self, key: &str) -> u16 {
        self.dev.get("/a", &[&keygate_e2e::manifest::key_header(key)]).status
    }

    /// All that has been made in the portal.
    fn made(&self) -> String {
        std::fs::read_to_string(self.dev.path("state/portal.json")).unwrap_or_default()
    }
}

fn signed_in(portal: &str, user: &str, groups: &str) -> Forms {
    let mut forms = Forms::at(portal);
    forms.sign_in(user, groups);
    forms.sees("Sign out");
    forms
}

/// A listed Product with the Api `a`, whose approvers are `owners`, unless `spec` says otherwise.
fn offer(name: &str, spec: &str) -> String {
    let usual =
        [("published", "true"), ("apis", "[{name: a}]"), ("portal", "{approvers: [owners]}")];
    let usual = usual.iter().filter(|(field, _)| !spec.contains(&format!("{field}:")));
    product(
        name,
        &(usual.map(|(field, value)| format!("{field}: {value}, ")).collect::<String>() + spec),
    )
}

fn document(name: &str, api: &str, text: &str) -> String {
    resource("ApiDocument", name, &format!("api: {{name: {api}}}, text: {}", json!(text)))
}

/// Returns the path of the page that it ends on. `product` is like `default/p`.
#[track_caller]
fn subscribe(user: &mut impl User, product: &str, name: &str) -> String {
    user.open(&format!("/products/{product}"));
    user.fill("displayName", name);
    user.press("Subscribe");
    user.url().path().into()
}

/// From a subscription's page.
#[track_caller]
fn keys(user: &mut impl User) -> [String; 2] {
    user.comes_to_see("Show keys");
    user.press("Show keys");
    user.all(".key code").try_into().unwrap()
}

#[track_caller]
fn decide(approver: &mut impl User, search: &str, button: &str, comment: &str) {
    approver.open(&format!("/approvals?q={search}"));
    approver.comes_to_see(button);
    approver.fill("comment", comment);
    approver.press(button);
    if button == "Ban owner" {
        approver.press("Confirm");
    }
}
