//! The operations of an API that is described in WADL or WSDL.

use super::{Operation, Outline};
use crate::csharp::quote;
use crate::export::{Api, Fields, Resource, Source};
use crate::finding::Finding;
use crate::policy::{Condition, Step};
use crate::xml::{self, Element};

impl Outline<'_> {
    pub(super) fn wadl(&mut self, root: &Element, source: &Source) -> Result<(), Finding> {
        if root.local_name() != "application" {
            return Err(Finding::unreadable("it is neither OpenAPI nor WADL", &source.location));
        }
        let mut waiting = vec![(root, String::new())];
        while let Some((element, path)) = waiting.pop() {
            for child in element.children.iter().rev() {
                match (child.local_name(), child.attribute("name")) {
                    ("resources", _) => waiting.push((child, path.clone())),
                    ("resource", _) if child.attribute("type").is_none() => {
                        let segment = child.attribute("path").unwrap_or_default().trim_matches('/');
                        waiting.push((child, format!("{}/{segment}", path.trim_end_matches('/'))));
                    }
                    ("method", Some(method)) if element.local_name() == "resource" => {
                        let id =
                            child.attribute("id").map_or(format!("{method} {path}"), Into::into);
                        self.operations.push(Operation::new(&id, method, &path, &source.location));
                    }
                    ("resource", _) | ("method", None) => {
                        return Err(Finding::unreadable(
                            "its WADL refers to types or methods elsewhere",
                            &source.location,
                        ));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// Azure tells SOAP operations apart by their action. The import writes one operation for all
    /// actions, and a call with an unknown action gets 404.
    pub(super) fn soap(&mut self, api: &Api, wsdl: Option<&Source>) -> Result<(), Finding> {
        let action_of = |resource: &Resource| {
            Some(resource.text("urlTemplate").split_once("?soapAction=")?.1.to_owned())
        };
        let mut actions: Vec<_> = api.operations.values().filter_map(action_of).collect();
        if let Some(source) = wsdl {
            let root = markup(
                source
                    .text
                    .as_ref()
                    .map_err(|reason| Finding::unreadable(reason, &source.location))?,
                source,
            )?;
            let bound = root
                .children
                .iter()
                .filter(|child| child.local_name() == "binding")
                .flat_map(|binding| &binding.children);
            actions.extend(
                bound
                    .flat_map(|operation| &operation.children)
                    .filter_map(|soap| soap.attribute("soapaction").map(Into::into)),
            );
        }
        self.operations.push(Operation::new("soap", "POST", "/", &api.resource.location));
        actions.sort();
        actions.dedup();
        if actions.is_empty() || actions[0].is_empty() {
            return Err(Finding::new(
                "It is a SOAP API, and the export does not give each operation's action.",
                "Decide whether every SOAP call may reach the backend.",
            ));
        }
        if !actions.iter().any(|action| action.starts_with('{')) {
            let actions = actions.iter().map(|action| quote(action)).collect::<Vec<_>>().join(", ");
            let named = r#"header("SOAPAction") != "" ? header("SOAPAction").replace("\"", "") == a : header("Content-Type").contains("action=\"" + a + "\"")"#;
            self.guards.push(Step::not_found(
                Some(Condition::Cel(format!("![{actions}].exists(a, {named})"))),
                &api.resource.location,
            ));
        }
        self.notes.push(
            Finding::note(
                "SOAP calls pass through if they name one of its actions. The WSDL is not served.",
            )
            .at(&api.resource.location),
        );
        Ok(())
    }
}

pub(super) fn markup(text: &str, source: &Source) -> Result<Element, Finding> {
    xml::parse(text).map_err(|(_, reason)| Finding::unreadable(reason, &source.location))
}
