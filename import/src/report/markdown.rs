//! Renders the whole report as Markdown.

use std::fmt::Write;

use super::entries::{entries, item};
use super::{Keys, Report, SubscriptionRow};
use crate::finding::code_span;
use crate::manifest::NamespacedName;

impl Report<'_> {
    pub(crate) fn markdown(&self) -> String {
        let mut out = String::from("# Imported from Azure API Management\n\n");
        if let Some(warning) = self.keys_warning() {
            out += &format!(
                "**{}**\n\n",
                warning.split_once(". ").map_or(warning.into(), |(first, _)| format!("{first}."))
            );
        }
        self.counts().iter().for_each(|line| out += &format!("- {line}\n"));
        out += "\nA `complete` Api works as it did in Azure, but for its notes. A `closed` one responds with \
                501 until you edit it.\n\
                A `partial` one does so only for some operations, or for the keys of a closed Product.\n\n\
                ## What to do next\n\n";
        for (at, step) in self.steps().iter().enumerate() {
            let step = step.trim_end().replace('\n', "\n   ").replace("\n   \n", "\n\n");
            writeln!(out, "{}{}. {step}", if at == 0 { "" } else { "\n" }, at + 1).ok();
        }
        entries(&mut out, "Apis", "apis", &self.apis);
        entries(&mut out, "Products", "products", &self.products);
        self.subscription_table(&mut out);
        for (title, findings) in
            [("The global policy", &self.global_notes), ("Left out", &self.left_out)]
        {
            if !findings.is_empty() {
                writeln!(out, "\n## {title}\n").ok();
                findings.iter().for_each(|finding| item(&mut out, "", finding));
            }
        }
        out
    }

    fn subscription_table(&self, out: &mut String) {
        if !self.subscriptions.is_empty() {
            out.push_str(
                "\n## Subscriptions\n\n\
                 | Subscription | for | state | keys | notes |\n\
                 | --- | --- | --- | --- | --- |\n",
            );
        }
        for SubscriptionRow {
            object: NamespacedName { name, .. },
            id,
            scope,
            state,
            keys,
            notes,
        } in &self.subscriptions
        {
            let was = (id != name).then(|| format!("In Azure it is {}.", code_span(id)));
            let notes = was.iter().chain(notes).cloned().collect::<Vec<_>>().join(" ");
            let keys = if *keys == Keys::Kept { "Azure's" } else { "**new**" };
            writeln!(
                out,
                "| [{name}](subscriptions/{name}.yaml) | {scope} | {state} | {keys} | {notes} |"
            )
            .ok();
        }
    }
}
