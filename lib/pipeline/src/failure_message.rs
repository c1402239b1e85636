//! The reason that a policy gives for a refusal, in request:Module-Failure-Message.

use radgate_radius::known;
use radgate_radius::text::{HIDDEN, escaped};

use crate::Request;

impl Request {
    /// The latest one, fit for a log. It may hold a user's text, or have been made from a secret.
    pub fn failure_message(&self) -> Option<String> {
        let messages = self.lists.request.all(known::MODULE_FAILURE_MESSAGE);
        let message = messages.filter(|pair| !pair.value.is_empty()).last()?;
        Some(if message.tainted {
            HIDDEN.to_owned()
        } else {
            escaped(&message.value)
        })
    }
}
