//! The trivial scripts of the `perl` and `python` workloads. Both servers run the same file.

use std::fs;
use std::path::Path;

use anyhow::Result;

/// Where the script is, below a server's own directory.
pub(crate) const DIRECTORY: &str = "scripts";

const PERL: &str = r#"
use strict;
our (%RAD_REQUEST, %RAD_REPLY);

sub authorize {
    $RAD_REPLY{'Filter-Id'} = "plan-$RAD_REQUEST{'NAS-Identifier'}";
    return 8;
}

sub detach { }
"#;

const PYTHON: &str = r#"
import radiusd

def authorize(request):
    plan = "plan-" + dict(request)["NAS-Identifier"]
    return radiusd.RLM_MODULE_UPDATED, (("Filter-Id", plan),), None
"#;

#[derive(Clone, Copy)]
pub(crate) enum Language {
    Perl,
    Python,
}

impl Language {
    /// Writes the script, and gives the table of the instance `script`.
    pub(crate) fn write_for_radgate(self, directory: &Path) -> Result<String> {
        let path = self.write(directory)?;
        let keys = match self {
            Self::Perl => format!("type = 'perl'\nfilename = '{path}/plans.pl'"),
            Self::Python => format!(
                "type = 'python'\npython_path = ['{path}']\nfunctions.authorize = 'plans.authorize'"
            ),
        };
        Ok(format!("[modules.script]\n{keys}\n"))
    }

    /// Writes the script, and gives the block of the instance `script`.
    pub(crate) fn write_for_freeradius(self, directory: &Path) -> Result<String> {
        let path = self.write(directory)?;
        Ok(match self {
            Self::Perl => format!("perl script {{\nfilename = \"{path}/plans.pl\"\n}}"),
            Self::Python => format!(
                "python3 script {{\npython_path = \"{path}\"\nmod_authorize = plans\nfunc_authorize = authorize\n}}"
            ),
        })
    }

    fn write(self, directory: &Path) -> Result<String> {
        let directory = directory.join(DIRECTORY);
        fs::create_dir_all(&directory)?;
        match self {
            Self::Perl => fs::write(directory.join("plans.pl"), PERL)?,
            Self::Python => fs::write(directory.join("plans.py"), PYTHON)?,
        }
        Ok(directory.display().to_string())
    }
}
