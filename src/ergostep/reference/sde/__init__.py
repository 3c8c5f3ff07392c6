"""The SDE's own values: its means, psi, asymptotic variances and spectral gap."""
