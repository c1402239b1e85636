//! At the end of a tunnelled login, the inner control list takes the place of the outer one.

use super::Translator;
use super::survey::split_call;
use crate::findings::Weight;
use crate::tree::{Block, Item};

impl Translator<'_> {
    /// For a site whose `post-auth` may look for what its `authorize` has put there.
    pub(super) fn report_lost_control_list(&self, server: &Block) {
        let (Some(authorize), Some(post_auth)) =
            (server.block("authorize"), server.block("post-auth"))
        else {
            return;
        };
        let is_eap = |word: &String| self.modules.type_of(word) == Some("eap");
        let is_control = |word: &String| word == "control" || word.contains("control:");
        let before = self.words_reached_from(authorize);
        if before.iter().any(is_eap)
            && before.iter().any(is_control)
            && self
                .words_reached_from(post_auth)
                .iter()
                .any(|word| word.contains("control:"))
        {
            self.findings.add(
                Weight::Blocking,
                &post_auth.place,
                "after PEAP or TTLS, post-auth sees the inner control list, not what authorize wrote",
                "keep such values in session-state, or make the test in the inner site",
            );
        }
    }

    /// The names, arguments and values in a block and in the named policies that it calls.
    fn words_reached_from(&self, start: &Block) -> Vec<String> {
        let (mut words, mut called) = (Vec::new(), Vec::new());
        let mut blocks = vec![start];
        while let Some(block) = blocks.pop() {
            for item in &block.items {
                let (name, value) = match item {
                    Item::Setting(setting) => (&setting.name, &setting.value),
                    Item::Block(inner) => {
                        blocks.push(inner);
                        (&inner.name, &inner.argument)
                    }
                };
                if !called.contains(name) {
                    called.push(name.clone());
                    blocks.extend(self.survey.policy(split_call(name).0));
                }
                words.push(name.clone());
                words.extend(value.iter().map(|value| value.raw.clone()));
            }
        }
        words
    }
}
