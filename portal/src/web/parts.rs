//! Links, badges and notes, which several pages share.

use keygate_snapshot::Name;
use maud::{Markup, html};

use super::page::Page;
use super::request::PageRequest;
use crate::directory::{Directory, SubscriptionSummary};
use crate::format;
use crate::text::short_name;
use crate::visitor::MissingClaims;

pub(super) fn product_link(name: &Name) -> String {
    format!("/products/{name}")
}

pub(super) fn api_link(name: &Name) -> String {
    format!("/apis/{name}")
}

pub(super) fn subscription_link(name: &Name) -> String {
    format!("/subscriptions/{}", name.name())
}

/// The Product's title, as a link if the visitor may see its page.
pub(super) fn product(request: &PageRequest, directory: &Directory, name: &Name) -> Markup {
    let found = directory.catalogue.products.get(name);
    let title = self::name(found.map_or(name.name(), |product| product.title()));
    html! {
        @if found.is_some_and(|product| product.is_listed_for(request.visitor())) {
            a href=(product_link(name)) { (title) }
        } @else { (title) }
    }
}

pub(super) fn badge(summary: &SubscriptionSummary) -> Markup {
    let (label, class, _) = format::state_text(summary.state);
    html! { span.badge.(class) { (label) } }
}

pub(super) fn method(method: &str) -> Markup {
    let class = ["get", "delete"].into_iter().find(|class| class.eq_ignore_ascii_case(method));
    html! { span.method.(class.unwrap_or("other")) { (if method == "*" { "ANY" } else { method }) } }
}

/// A block of code. `portal.js` adds a button that copies it.
pub(super) fn copyable(text: &str, what: &str) -> Markup {
    html! { .copyable data-copy=(what) { pre { code { (text) } } } }
}

pub(super) fn empty(title: &str, rest: Markup) -> Markup {
    html! { .empty { p.strong { (title) } (rest) } }
}

/// A name that someone has chosen, shortened for a list. It reads in its own direction.
pub(super) fn name(name: &str) -> Markup {
    html! { bdi { (short_name(name)) } }
}

/// Asks before a change that cannot be undone, or that affects many. `fields` are submitted to
/// `action`, and `back` is where the visitor came from.
pub(super) fn confirmation(
    title: &str,
    explanation: Markup,
    (action, fields): (&str, &[(&str, &str)]),
    back: &str,
) -> Page {
    let content = html! {
        .panel.narrow.after-click {
            h1 { (title) }
            (explanation)
            form.actions method="post" action=(action) {
                @for (name, value) in fields { input type="hidden" name=(name) value=(value); }
                button.danger.solid { "Confirm" }
                a.button href=(back) { "Go back" }
            }
        }
    };
    Page::new(title, content)
}

/// Says why the visitor may see less than is theirs.
pub(super) fn account_notes(request: &PageRequest) -> Markup {
    let (Some(visitor), portal) = (request.visitor(), &request.portal) else { return html! {} };
    let lacks_email = visitor.email.is_none() && portal.needs_verified_emails();
    html! {
        @if visitor.missing.contains(&MissingClaims::Userinfo) {
            p.note.waiting {
                "The sign-in service did not send your whole profile. If you miss something that \
                 belongs to your groups or your email address, sign in again, or ask "
                (portal.administrator()) "."
            }
        }
        @if lacks_email {
            p.note.waiting {
                "The sign-in service has not confirmed your email address. So the portal sends you \
                 no email, and does not show subscriptions that were set up for your address. If you \
                 miss one, ask " (portal.administrator()) ", whose log has the remedy."
            }
        }
    }
}
