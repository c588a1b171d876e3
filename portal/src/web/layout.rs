//! The head, header and navigation that every page has.

use maud::{DOCTYPE, Markup, html};

use super::assets;
use super::page::Page;
use super::request::PageRequest;
use crate::visitor::MissingClaims;

pub(super) fn wrap(request: &PageRequest, page: &Page) -> Markup {
    let (portal, path) = (&request.portal, request.uri.path());
    let approves =
        |visitor| portal.directory.read().catalogue.approvable_by(visitor).next().is_some();
    let tab = |href: &str, label: &str, prefixes: &[&str]| {
        let is_current = path == href || prefixes.iter().any(|prefix| path.starts_with(prefix));
        html! { a href=(href) aria-current=[is_current.then_some("true")] { (label) } }
    };
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (page.title) " · " (portal.branding.title) }
                link rel="icon" href="/assets/logo";
                link rel="stylesheet" href=(assets::link("portal.css"));
                link rel="stylesheet" href="/assets/accent.css";
                script src=(assets::link("portal.js")) defer {}
            }
            body data-posted[!request.method.is_safe()] {
                header.top {
                    a.skip href="#content" { "Skip to content" }
                    @if portal.provider.is_none() {
                        p.banner {
                            "Development mode: anyone on this machine can sign in as anyone."
                        }
                    }
                    @if request.visitor().is_some_and(|v| v.missing.contains(&MissingClaims::Groups)) {
                        p.banner {
                            "You are in too many groups for the sign-in service to name them, so the \
                             portal shows nothing that is for your groups. Ask "
                            (portal.administrator()) " to have it send only the portal's groups."
                        }
                    }
                    .bar {
                        a.brand href="/" {
                            img src="/assets/logo" alt=""; span { (portal.branding.title) }
                        }
                        nav aria-label="Main" {
                            (tab("/", "Products", &["/products/", "/apis/"]))
                            @if let Some(visitor) = request.visitor() {
                                (tab("/profile", "Your subscriptions", &["/subscriptions/"]))
                                @if approves(visitor) {
                                    (tab("/approvals", "Approvals", &[]))
                                    (tab("/usage", "Usage", &["/usage/"]))
                                }
                            }
                        }
                        .account {
                            @if let Some(visitor) = request.visitor() {
                                span.who dir="auto" { (visitor.name) }
                                form method="post" action="/sign-out" {
                                    button.small { "Sign out" }
                                }
                            } @else if path != "/sign-in" {
                                a.button.primary.small href=(request.sign_in_link()) { "Sign in" }
                            }
                        }
                    }
                }
                main #content { (page.content) }
            }
        }
    }
}
