//! What `explain` and `replay` take a home server to answer.

use anyhow::{Result, anyhow};
use clap::Args;
use radgate_radius::Dictionary;

use super::input;
use crate::engine::dry_run::HomeAnswer;

#[derive(Args)]
pub(super) struct HomeOptions {
    /// The answer to assume from a home server: a packet type, or `none` [default: it agrees]
    #[arg(long, value_name = "CODE")]
    home: Option<String>,
    /// The attributes of that answer, such as 'Session-Timeout = 600'
    #[arg(long, value_name = "ATTRIBUTES")]
    home_reply: Vec<String>,
}

impl HomeOptions {
    pub(super) fn answer(&self, dictionary: &Dictionary) -> Result<HomeAnswer> {
        let mut answer = HomeAnswer::default();
        if let Some(code) = &self.home {
            let outcome = answer.set_code(code);
            outcome.map_err(|cause| anyhow!("--home: {cause}"))?;
        }
        let source = input::from_arguments("--home-reply", &self.home_reply);
        for (_, attributes) in input::packets(&source, dictionary)? {
            answer.attributes.extend_from_slice(&attributes);
        }
        Ok(answer)
    }
}
