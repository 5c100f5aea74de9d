# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Signing with the operator's SIGN_KEY and SIGN_CERT. Source it after scripts/lib.sh.
# The kernel is built with the certificate alone; the key is read in place, when the packages are made.

# shim takes a certificate with this purpose for modules, but not for a kernel.
MODULES_ONLY_PURPOSE=1.3.6.1.4.1.2312.16.1.2

is_signing() { [[ -n ${SIGN_KEY:-}${SIGN_CERT:-} ]]; }

# The certificate as PEM, without any key that shares its file.
certificate() { openssl x509 -in "$SIGN_CERT"; }

check_key_files() {
	local name
	for name in SIGN_KEY SIGN_CERT; do
		[[ -n ${!name:-} ]] || die "$name is missing: signing needs both SIGN_KEY and SIGN_CERT"
		[[ -f ${!name} && -r ${!name} ]] || die "cannot read $name ${!name}"
	done
}

check_signing() {
	local text public
	check_key_files
	! grep -qE '^(-----BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED)' "$SIGN_KEY" ||
		die "SIGN_KEY $SIGN_KEY has a passphrase, and the build cannot ask for one"
	{ grep -q -e '^-----BEGIN .*PRIVATE KEY-----' "$SIGN_KEY" &&
		public=$(openssl pkey -in "$SIGN_KEY" -passin pass: -pubout 2>/dev/null); } ||
		die "SIGN_KEY $SIGN_KEY is not a private key in PEM form"
	text=$(openssl x509 -in "$SIGN_CERT" -noout -text 2>/dev/null) ||
		die "SIGN_CERT $SIGN_CERT is not a certificate in PEM or DER form"
	[[ $public == "$(openssl x509 -in "$SIGN_CERT" -noout -pubkey)" ]] ||
		die "SIGN_CERT $SIGN_CERT is not the certificate of SIGN_KEY $SIGN_KEY"
	[[ $text == *'Public Key Algorithm: rsaEncryption'* && $text =~ Public-Key:\ \((2048|3072|4096)\ bit ]] ||
		die "SIGN_KEY $SIGN_KEY is not an RSA key of 2048, 3072 or 4096 bits, which Secure Boot needs"
	[[ $text != *"$MODULES_ONLY_PURPOSE"* ]] ||
		die "SIGN_CERT $SIGN_CERT is marked for modules only, so shim would refuse the kernel"
}

# sign_image FILE
sign_image() {
	sbsign --key "$SIGN_KEY" --cert <(certificate) --output "$1.signed" "$1" || die "cannot sign $1"
	mv "$1.signed" "$1"
}

# check_module_signed FILE: Kbuild goes on if it cannot sign an external module.
check_module_signed() {
	[[ $(PATH=$PATH:/usr/sbin:/sbin modinfo -F sig_id "$1") ]] || die "${1##*/} could not be signed"
}

# refuse_private_keys FOLDER
refuse_private_keys() {
	local found
	found=$(cd "$1" && grep -rlE -e '^-----BEGIN [A-Z ]*PRIVATE KEY-----' .) || return 0
	die "a private key would be packaged, in ${found#.}"
}
