name: Headcrash
description: Find what will break when your kernel leaves QEMU, on disks that fail the way real ones do
branding:
  icon: hard-drive
  color: red

inputs:
  args:
    description: >-
      The options of `headcrash audit`, quoted as for a shell; nothing in them is expanded. Without
      any, the action only installs Headcrash and opens KVM.
    default: ''
  working-directory:
    description: The folder that the audit runs in.
    default: .
  artifact-name:
    description: >-
      The artifact that keeps the page and the reports. Each job needs its own. A later use of the
      same name in one job gets -2, -3 and so on.
    default: headcrash-audit
  release:
    description: The tag of the release to install. By default it is the action's own ref.
    default: ''

outputs:
  status:
    description: The audit's exit status. 0 is no problem, 1 is a problem, 2 is could not run, and 5 is incomplete.
    value: ${{ steps.audit.outputs.status }}
  folder:
    description: The folder with audit.html, audit.json, audit.xml and audit.txt.
    value: ${{ steps.audit.outputs.folder }}
  artifact-name:
    description: The name that the artifact was given.
    value: ${{ steps.audit.outputs.artifact-name }}

runs:
  using: composite
  steps:
    - name: Open KVM
      shell: bash
      run: '"$GITHUB_ACTION_PATH/action/open-kvm"'

    - name: Find the action's repository and ref
      id: locate
      shell: bash
      run: '"$GITHUB_ACTION_PATH/action/locate"'

    - name: Install Headcrash
      shell: bash
      env:
        DOWNLOADS: ${{ github.server_url }}/${{ steps.locate.outputs.repository }}/releases/download
        ACTION_REF: ${{ steps.locate.outputs.ref }}
        RELEASE: ${{ inputs.release }}
      run: '"$GITHUB_ACTION_PATH/action/install"'

    - name: Install SeaBIOS
      shell: bash
      run: '"$GITHUB_ACTION_PATH/action/install-seabios"'

    - name: Audit
      id: audit
      if: inputs.args != ''
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        AUDIT_ARGS: ${{ inputs.args }}
        ARTIFACT_NAME: ${{ inputs.artifact-name }}
      run: '"$GITHUB_ACTION_PATH/action/audit"'

    - name: Keep the page and the reports
      if: always() && steps.audit.outputs.folder != ''
      uses: actions/upload-artifact@v6
      with:
        name: ${{ steps.audit.outputs.artifact-name }}
        path: ${{ steps.audit.outputs.folder }}
