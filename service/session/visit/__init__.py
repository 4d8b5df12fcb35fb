"""The visit: one subject's runs in one sitting, and the progress of its plan."""
