//! Between rows of usage, which have names, and a report's records, which have ids.

use keygate_counters::usage::{Label, Row};
use keygate_snapshot::Name;
use keygate_store::Kind;
use serde_json::{Value, json};

use super::question::FIGURES;
use crate::catalog::collection;
use crate::directory::Directory;
use crate::id::{derived_name, is_name};
use crate::route::{Grouping, Place};

pub(super) type Wanted = Box<dyn Fn(&Label) -> bool + Send + Sync>;

/// What is not in the path's own namespace has the id `NAMESPACE:NAME`, which no id in Azure can be.
pub(super) struct Ids<'a> {
    pub place: &'a Place,
    pub directory: &'a Directory,
}

impl Ids<'_> {
    /// A deleted subscription goes by its name, and so does a row of an earlier owner of the name.
    fn subscription(&self, label: &Label) -> Option<[String; 2]> {
        let name = label.subscription.as_ref()?;
        if name.namespace() != self.place.service {
            return Some([format!("{}:{}", name.namespace(), name.name()), name.to_string()]);
        }
        Some(match self.directory.subscriptions.get(name) {
            Some(own) if own.owner == label.owner => [own.id.to_string(), own.title().into()],
            Some(own) => [own.id.to_string(), own.id.to_string()],
            None => [name.name().into(), name.name().into()],
        })
    }

    fn user(&self, Label { subscription, owner, .. }: &Label) -> Option<String> {
        let namespace = subscription.as_ref().filter(|_| !owner.is_empty())?.namespace();
        Some(if namespace == self.place.service {
            owner.to_string()
        } else {
            format!("{namespace}:{owner}")
        })
    }

    fn offer(&self, kind: Kind, name: &Option<Name>) -> Option<[String; 2]> {
        let name = name.as_ref()?;
        let [id, title] = match self.directory.offers(kind).get(name) {
            _ if name.namespace() != self.place.group => {
                [format!("{}:{}", name.namespace(), name.name()), name.to_string()]
            }
            Some(own) => [own.id.to_string(), own.title().into()],
            None => [name.name().into(), name.name().into()],
        };
        Some([format!("/{}/{id}", collection(kind)), title])
    }

    /// `interval` is that of a report by time.
    pub(super) fn record(
        &self,
        grouping: Grouping,
        Row { day, label, figures }: &Row,
        interval: i64,
    ) -> Value {
        let mut record: Value =
            FIGURES.into_iter().map(|(name, figure)| (name, figure(figures))).collect();
        record["apiTimeAvg"] =
            json!(record["apiTimeAvg"].as_f64().map(|microseconds| microseconds / 1000.0));
        let mut add = |field: &str, found: Option<[String; 2]>| {
            let (id, title) = found.map(<(_, _)>::from).unzip();
            (record[field], record["name"]) = (json!(id), json!(title));
        };
        let user = self.user(label).map(|user| [format!("/users/{user}"), user]);
        match grouping {
            Grouping::Subscription => {
                add("userId", user);
                add("productId", self.offer(Kind::Product, &label.product));
                add(
                    "subscriptionId",
                    self.subscription(label)
                        .map(|[id, title]| [format!("/subscriptions/{id}"), title]),
                );
            }
            Grouping::User => add("userId", user),
            Grouping::Product => add("productId", self.offer(Kind::Product, &label.product)),
            Grouping::Api => add("apiId", self.offer(Kind::Api, &label.api)),
            Grouping::Time => {
                record["timestamp"] = json!(day.map(|day| format!("{day}T00:00:00Z")));
                record["interval"] = json!(format!("P{interval}D"));
            }
        }
        record
    }

    /// Which rows have this id in this field of the filter. The id may be bare, short or full.
    pub(super) fn wanted(&self, field: &str, id: &str) -> Wanted {
        let (group, short) = self.place.shorten(id);
        let prefix = format!("/{}s/", field.trim_end_matches("Id"));
        let (id, service) =
            (short.strip_prefix(&prefix).unwrap_or(short).to_owned(), self.place.service.clone());
        let foreign = id.split_once(':').map(|(namespace, name)| Name::new(namespace, name));
        let offer = |kind| {
            let found =
                self.directory.offer(kind, &group, &id).ok().flatten().map(|own| own.name.clone());
            Some(found.or(foreign.clone()).unwrap_or_else(|| Name::new(&group, &id)))
        };
        match field {
            "productId" => {
                let product = offer(Kind::Product);
                Box::new(move |label| label.product == product)
            }
            "apiId" => {
                let api = offer(Kind::Api);
                Box::new(move |label| label.api == api)
            }
            "userId" => Box::new(move |Label { subscription, owner, .. }| {
                let namespace = subscription.as_ref().map_or("", Name::namespace);
                let rest = if namespace == service {
                    Some(&*id)
                } else {
                    id.strip_prefix(namespace).and_then(|own| own.strip_prefix(':'))
                };
                rest == Some(owner)
            }),
            _ => {
                let name = Some(foreign.clone().unwrap_or_else(|| self.subscription_name(&id)));
                Box::new(move |label| label.subscription == name)
            }
        }
    }

    /// The name that the subscription has, or had if this API made it.
    fn subscription_name(&self, id: &str) -> Name {
        let (namespace, subscriptions) = (&self.place.service, &self.directory.subscriptions);
        let named = Some(Name::new(namespace, id))
            .filter(|name| is_name(id) && subscriptions.get(name).is_none_or(|own| own.id == id));
        let renamed = self.directory.renamed(namespace, id).next().cloned();
        renamed.or(named).unwrap_or_else(|| Name::new(namespace, &derived_name(id)))
    }
}
