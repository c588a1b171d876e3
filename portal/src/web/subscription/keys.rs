//! A subscription's keys, and a first call to make with them.

use jiff::{SignedDuration, Timestamp};
use keygate_counters::{History, KeyTag};
use keygate_snapshot::{Key, KeySlot};
use maud::{Markup, html};

use crate::directory::{DisplayState, SubscriptionSummary};
use crate::format;
use crate::portal::Subscription;
use crate::snippets::{Snippet, sdk_example};
use crate::web::parts;
use crate::web::request::{PageRequest, link};

const MAX_APIS: usize = 8;
const RECORDED: SignedDuration = SignedDuration::from_hours(30 * 24);

/// What is known of the keys' use.
pub(super) struct KeyUsage<'a> {
    pub history: &'a History,
    /// The tags of the present keys, if they could be read.
    pub tags: Option<[KeyTag; 2]>,
}

impl KeyUsage<'_> {
    /// The last call in this slot may have had the key that the present one has replaced.
    fn describe(&self, slot: KeySlot, created: Timestamp) -> String {
        let (time, key) =
            (self.history.last_used[slot.index()], self.history.last_keys[slot.index()]);
        let is_same_key = key.zip(self.tags).map(|(used, tags)| used == tags[slot.index()]);
        let last = Timestamp::from_millisecond(time).ok();
        let last = last.filter(|time| is_same_key.unwrap_or(*time >= created));
        let oldest_record = Timestamp::now() - RECORDED;
        let restart = self.history.since.and_then(|since| Timestamp::from_millisecond(since).ok());
        match last {
            Some(time) => format!("Last used {}", format::date_time(time)),
            None if restart.is_some_and(|start| start > created.max(oldest_record)) => {
                "Not used since the last start".into()
            }
            None if created > oldest_record => "Not used yet".into(),
            None => "Not used in the last 30 days".into(),
        }
    }
}

pub(super) fn section(
    subscription: &Subscription,
    keys: Option<&[Key; 2]>,
    usage: Option<KeyUsage>,
) -> Markup {
    let page_link = parts::subscription_link(&subscription.summary.name);
    html! {
        section.panel #keys {
            .spread {
                h2 { "Keys" }
                @if keys.is_some() { a.button href=(page_link) { "Hide keys" } }
                @else if subscription.summary.state == DisplayState::Active && subscription.summary.is_settled {
                    form method="post" action={ (page_link) "/keys" } { button.primary { "Show keys" } }
                }
            }
            p.muted {
                "Either key works. To change keys with no downtime, move your apps to one and \
                 regenerate the other."
            }
            @for (slot, title, status) in [
                (KeySlot::Primary, "Primary key", &subscription.status.primary_key),
                (KeySlot::Secondary, "Secondary key", &subscription.status.secondary_key),
            ] {
                .key {
                    h3 { (title) }
                    @if let Some(keys) = keys {
                        (parts::copyable(keys[slot.index()].expose(), &title.to_lowercase()))
                    }
                    @else { pre.masked role="img" aria-label="Hidden" { ("•".repeat(24)) } }
                    form action={ (page_link) "/regenerate-" (slot.as_str()) } {
                        button { "Regenerate " (slot.as_str()) }
                    }
                    @if let Some(created) = status.as_ref().map(|key| key.created_at) {
                        p.muted.facts {
                            span { "Created " (format::date_time(created)) }
                            @if let Some(usage) = &usage { span { (usage.describe(slot, created)) } }
                        }
                    }
                }
            }
        }
    }
}

/// An example of the simplest call to one of the Product's Apis.
pub(super) async fn first_call(
    request: &PageRequest,
    summary: &SubscriptionSummary,
    key: Option<&Key>,
) -> Markup {
    let (portal, is_active) = (&request.portal, summary.state == DisplayState::Active);
    let (apis, total, is_listed) = {
        let catalogue = &portal.directory.read().catalogue;
        let product = catalogue.products.get(&summary.product).filter(|_| is_active);
        let apis = product.iter().flat_map(|p| &p.apis).filter_map(|api| catalogue.apis.get(api));
        let (total, apis) = (apis.clone().count(), Vec::from_iter(apis.take(MAX_APIS).cloned()));
        (apis, total, product.is_some_and(|product| product.is_listed_for(request.visitor())))
    };
    let (mut example, mut sdk_examples) = (None, Vec::new());
    for api in apis.iter().filter(|api| api.spec.llm.is_some()) {
        let address = portal.reference(api.clone()).await.address(&portal.gateway_url);
        sdk_examples.extend(sdk_example(&api.spec, &address).map(|own| (api.title(), own)));
    }
    for api in &apis {
        let reference = portal.reference(api.clone()).await;
        let address = reference.address(&portal.gateway_url);
        let call = portal.documents.run_blocking(move || reference.simplest_call()).await.flatten();
        let Some(call) = call else { continue };
        if call.method.is_safe() {
            example = Some((api, address, call));
            break;
        }
        example.get_or_insert((api, address, call));
    }
    let Some(api) = example.as_ref().map(|(api, ..)| *api).or(apis.first()) else {
        return html! {};
    };
    let key_header = &api.spec.subscription_key_parameter_names.header;
    html! {
        section.panel {
            h2 { "Make a call" }
            p.muted {
                "Send a key in the " code { (key_header) } " header."
                @if key.is_none() && example.is_some() {
                    " Show the keys, and this line has yours filled in."
                }
            }
            @if let Some((_, address, call)) = &example {
                @if !call.method.is_safe() {
                    p.note.waiting { "This example is a " (call.method) ", so it may change data. Read it before you run it." }
                }
                (parts::copyable(&Snippet { call, address, key_header }.curl(key), "curl line"))
            }
            @for (api, (sdk, code)) in &sdk_examples {
                p.muted {
                    (parts::name(api)) ", with " (sdk) ". Set " code { "API_KEY" } " to a key, and put a model's name in place of MODEL."
                }
                (parts::copyable(code, "SDK example"))
            }
            @if is_listed {
                p.facts {
                    span.muted { "Reference and test console:" }
                    @for api in &apis {
                        @let console = link(&parts::api_link(&api.name), &[("subscription", summary.name.name())]);
                        a href=(console) { (parts::name(api.title())) }
                    }
                    @if total > apis.len() {
                        a href=(parts::product_link(&summary.product)) { "and " (total - apis.len()) " more" }
                    }
                }
            }
        }
    }
}
